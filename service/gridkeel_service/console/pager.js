// Pages of a log, newest first.

import { query, remote } from "./api.js";
import { redraw } from "./session.js";
import { button, loaded, row } from "./widgets.js";

const PAGE = 50;

/** The first page is fetched again whenever `version` changes. `controls` go beside the buttons. */
export function pager(route) {
  const fetched = remote();
  let starts = [];
  let turns = 0;
  let filtered = "";

  const turn = (to) => () => {
    starts = to;
    turns += 1;
    redraw();
  };

  return ({ filter = {}, version = "", controls, draw }) => {
    if (filtered !== JSON.stringify(filter)) [filtered, starts] = [JSON.stringify(filter), []];
    const path = `${route}?${query({ ...filter, limit: PAGE, before: starts.at(-1) })}`;
    const page = fetched(path, `${turns} ${starts.length ? "" : version}`);
    const buttons = [
      button("Newest", turn([])),
      button("Newer", turn(starts.slice(0, -1)), { off: !starts.length }),
      button("Older", turn([...starts, page.data?.at(-1)?.id]), { off: page.data?.length !== PAGE }),
    ];
    return [row(buttons, controls), loaded(page, draw)];
  };
}
