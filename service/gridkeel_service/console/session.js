// What this tab knows, and the way to have it drawn again.

const TOKEN = "gridkeel-token";

export const session = { who: null, site: null, state: null, notice: "", loginProblem: "" };
export const changes = new EventTarget();

export const redraw = () => changes.dispatchEvent(new Event("change"));
export const isOperator = () => session.who.role === "operator";
export const token = () => sessionStorage.getItem(TOKEN);
export const keepToken = (secret) => sessionStorage.setItem(TOKEN, secret);

export function logOut(why = "") {
  sessionStorage.removeItem(TOKEN);
  Object.assign(session, { who: null, site: null, state: null, notice: "", loginProblem: why });
  changes.dispatchEvent(new Event("logout"));
  redraw();
}
