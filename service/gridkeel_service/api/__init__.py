"""The REST API and the console. No route here writes to a device: only the cycle does."""

from importlib.metadata import version

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline

from gridkeel_service.api import problems
from gridkeel_service.api.access import Access
from gridkeel_service.api.boxes import box_routes
from gridkeel_service.api.commands import command_routes, study_routes
from gridkeel_service.api.forecast import plan_routes, upload_routes
from gridkeel_service.api.guard import Guard
from gridkeel_service.api.history import history_routes
from gridkeel_service.api.live import Demo, Live, live_routes
from gridkeel_service.api.pages import add_console
from gridkeel_service.api.polling import health_routes, latest_routes, setpoint_routes
from gridkeel_service.api.relay import Relay
from gridkeel_service.service import Service


def create_app(service: Service, access: Access, live: Live, demo: Demo | None, relay: Relay | None = None) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        title="gridkeel",
        version=version("gridkeel"),
        summary="Verified dispatch for microgrids.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # its default calls out to the internet
    )
    app.state.access = access
    if relay and service.store.lease:
        app.add_middleware(relay.around)
    app.add_middleware(Guard)
    problems.install(app)
    # Routes are tried in order, and these two are the ones that are polled hard.
    app.include_router(setpoint_routes(service.loop), responses=problems.codes(401, 403, 429))
    app.include_router(box_routes(lambda: service.runtime.devices.links))
    app.include_router(health_routes(service.loop))
    viewing = [latest_routes(service), live_routes(service, live, access), plan_routes(service)]
    studying = [history_routes(service), study_routes(service)]
    commanding = [command_routes(service), upload_routes(service), *([demo.routes(service)] if demo else [])]
    admitting = {access.viewer: viewing, access.require_study_quota: studying, access.operator: commanding}
    for admit, routers in admitting.items():
        for router in routers:
            app.include_router(router, dependencies=[Depends(admit)], responses=problems.codes(401, 403, 429, 503))
    add_console(app)
    return app
