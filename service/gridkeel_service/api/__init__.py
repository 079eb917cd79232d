"""The REST API and the console. No route here writes to a device: only the cycle does."""

from collections.abc import Callable
from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI
from fastapi_offline import FastAPIOffline

from gridkeel_service.api.access import Access
from gridkeel_service.api.boxes import box_routes
from gridkeel_service.api.commands import command_routes, study_routes
from gridkeel_service.api.forecast import plan_routes, upload_routes
from gridkeel_service.api.guard import RequestGuard
from gridkeel_service.api.history import history_routes
from gridkeel_service.api.live import Demo, LiveState, live_routes
from gridkeel_service.api.pages import add_console
from gridkeel_service.api.polling import health_routes, latest_routes, setpoint_routes
from gridkeel_service.api.problems import add_error_handlers, error_responses
from gridkeel_service.api.relay import Relay
from gridkeel_service.service import Service


def create_app(service: Service, access: Access, live: LiveState, demo: Demo | None, relay: Relay) -> FastAPI:
    """The app with all routes, each behind the role that it needs. `relay` is used only by a redundant pair."""
    app: FastAPI = FastAPIOffline(
        title="gridkeel",
        version=version("gridkeel"),
        summary="Verified dispatch for microgrids.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # its default calls out to the internet
    )
    app.state.access = access
    if service.store.lease:
        app.add_middleware(relay.middleware)
    app.add_middleware(RequestGuard)
    add_error_handlers(app)
    # Routes are tried in order, and these two are the ones that are polled hard.
    app.include_router(setpoint_routes(service.loop), responses=error_responses(401, 403, 429))
    app.include_router(box_routes(lambda: service.runtime.devices.links))
    app.include_router(health_routes(service.loop))

    def mount(check: Callable[..., object], *routers: APIRouter) -> None:
        for router in routers:
            app.include_router(router, dependencies=[Depends(check)], responses=error_responses(401, 403, 429, 503))

    mount(access.require_viewer, latest_routes(service), live_routes(service, live, access), plan_routes(service))
    mount(access.require_study_quota, history_routes(service), study_routes(service))
    mount(access.require_operator, command_routes(service), upload_routes(service))
    if demo:
        mount(access.require_operator, demo.routes(service))
    add_console(app)
    return app
