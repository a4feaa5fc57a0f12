// One slot's tree, level by level. A level can have thousands of committees, so it is drawn on a canvas.

/** @import {Network} from "./api.js" */
import { ask } from "./api.js";
import { count, fill, make, note, percent } from "./page.js";

/**
 * @typedef {Record<"level" | "committees" | "deadline_ms", string>} Level
 * @typedef {{validators: string, fanout: string, levels: Level[]}} Shape
 * @typedef {Record<"level" | "index" | "validators" | "largest" | "random_adds" | "at_ms", string>} Report
 */

const MAX_COLUMNS = 256;
const WIDTH = 1536;

/** Cached for its epoch, since the node draws a whole tree to answer. @type {{epoch: number, shape: Shape} | undefined} */
let cached;
let lastDrawn = "";

/** @type {(name: string) => string} */
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
/** @type {(report: Report) => number} */
const share = (report) => Number(report.largest) / Math.max(Number(report.validators), 1);

/** @type {(width: number, height: number) => [HTMLCanvasElement, CanvasRenderingContext2D]} */
function surface(width, height) {
  const canvas = Object.assign(make("canvas", ""), { width, height });
  return [canvas, /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"))];
}

/** @type {(committees: number, reports: Report[]) => HTMLElement} */
function drawCommittees(committees, reports) {
  const columns = Math.min(committees, MAX_COLUMNS);
  const rows = Math.ceil(committees / columns);
  const width = WIDTH / columns;
  const height = Math.max(44 / rows, 8);
  const gap = columns > 64 ? 1 : 4;
  const [canvas, context] = surface(WIDTH, rows * height);
  const byIndex = new Map(reports.map((report) => [Number(report.index), report]));
  const [missed, gathered, differs] = ["missed", "finalized", "differs"].map(colour);
  for (let index = 0; index < committees; index++) {
    const report = byIndex.get(index);
    const x = (index % columns) * width;
    const y = Math.floor(index / columns) * height;
    context.fillStyle = missed;
    context.fillRect(x, y, width - gap, height - 1);
    if (report) {
      context.fillStyle = Number(report.random_adds) ? differs : gathered;
      context.fillRect(x, y + (height - 1) * (1 - share(report)), width - gap, (height - 1) * share(report));
    }
  }
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const index = Math.floor((offsetY / canvas.clientHeight) * rows) * columns + Math.floor((offsetX / canvas.clientWidth) * columns);
    const it = byIndex.get(index);
    canvas.title = `Committee ${index}: ${it ? `${count(it.largest)} votes, and ${it.random_adds} more in the random lane, at ${it.at_ms} ms` : "no report"}`;
  };
  return canvas;
}

/** @type {(slotMs: number, deadline: number, reports: Report[]) => HTMLElement} */
function drawTimes(slotMs, deadline, reports) {
  const [canvas, context] = surface(WIDTH / 2, 44);
  /** @type {(name: string, times: number[], inset: number) => void} */
  const mark = (name, times, inset) => {
    context.fillStyle = colour(name);
    new Set(times.map((ms) => Math.round(Math.min(ms / slotMs, 1) * (canvas.width - 4)))).forEach((x) => context.fillRect(x, inset, 4, 44 - 2 * inset));
  };
  context.fillStyle = colour("missed");
  context.fillRect(0, 20, canvas.width, 4);
  mark("justified", reports.map((report) => Number(report.at_ms)), 8);
  mark("deadline", [deadline], 0);
  return make("div", "", canvas);
}

/** @type {(network: Network, level: Level, reports: Report[], verb: string) => HTMLElement} */
function drawLevel(network, { level, committees, deadline_ms }, reports, verb) {
  const votes = reports.reduce((sum, report) => sum + Number(report.largest), 0);
  const differing = reports.filter((report) => Number(report.random_adds)).length;
  const last = reports.reduce((last, report) => Math.max(last, Number(report.at_ms)), 0);
  const gathered = `${count(votes)} votes (${percent(votes / Number(cached?.shape.validators))})`;
  return make(
    "div",
    "level",
    note(`${level === "0" ? "Leaves" : `Level ${level}`}: ${count(reports.length)} of ${count(committees)} committees, ${gathered}; the lanes differ in ${differing}`),
    note(`${reports.length ? `Last ${verb} at ${count(last)} ms; deadline` : "Deadline"} ${count(deadline_ms)} ms`),
    drawCommittees(Number(committees), reports),
    drawTimes(network.slotMs, Number(deadline_ms), reports),
  );
}

/** @type {(network: Network, now: number) => Promise<void>} */
export async function showTree(network, now) {
  const { isDevnet } = network;
  if (now < Math.max(network.forkSlot, 1)) {
    return fill("tree", note(now < network.forkSlot ? "Until the fork, validators attest in beacon committees, once an epoch." : "Waiting for the first slot."));
  }
  /** @type {(slot: number) => Promise<[number, Report[]]>} */
  const load = async (slot) => [slot, await ask(isDevnet ? `devnet/reports/${slot}` : `wonderboom/v1/trees/${slot}/reports`)];
  let [slot, reports] = await load(now);
  if (!reports.length && now > Math.max(network.forkSlot, 1)) [slot, reports] = await load(now - 1);
  const epoch = Math.floor(slot / network.slotsPerEpoch);
  if (cached?.epoch !== epoch) cached = { epoch, shape: await ask(`wonderboom/v1/trees/${slot}`) };

  // Redrawing closes an open tooltip, so skip it if nothing has changed.
  const content = JSON.stringify([slot, reports, colour("missed")]);
  if (content === lastDrawn) return;
  lastDrawn = content;

  const { levels, validators, fanout } = cached.shape;
  const drawn = (isDevnet ? levels : levels.slice(-1)).map((level) =>
    drawLevel(network, level, reports.filter((report) => report.level === level.level), isDevnet ? "sent" : "heard"),
  );
  const below = levels.slice(0, -1).map((level) => count(level.committees)).reverse();
  const unseen = isDevnet || !below.length ? [] : [note(`The levels below, of ${below.join(" and ")} committees, are seen only by their gateways.`)];
  fill("tree-title", `Tree of slot ${slot}: ${count(validators)} validators, fanout ${fanout}`);
  fill("tree", ...drawn.reverse(), ...unseen);
}
