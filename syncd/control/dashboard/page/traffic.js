// The plot: the size of the files that changed against the bytes that it took, as running totals.
// The gap between the two lines is the saving. The bars below are the traffic of each step.

import { page } from "./actions.js";
import { byId, empty, heading, html, svg } from "./dom.js";
import { bytes, minute, percent, second } from "./format.js";

const SPANS = { "10 min": 600, "1 h": 3600, "24 h": 86400 };
const [LEFT, TOP, FLOOR, BARS_TOP, BARS_FLOOR, HEIGHT] = [58, 10, 130, 142, 166, 186];

let span = SPANS["10 min"];
let pointedAt = null;

export const plotSeconds = () => span;

export function traffic({ traffic: { step, samples }, status }) {
  if (!status.peers.length) {
    return [heading("Traffic"), empty("Once there is a peer, this plots the bytes sent and the bytes saved.")];
  }
  let [size, wire] = [0, 0];
  const points = samples.map((sample) => {
    const own = sample.bytes_sent + sample.bytes_received;
    return { ...sample, own, size: (size += sample.bytes_changed), wire: (wire += own) };
  });
  const figure = (kind, label, value) => html(`div.${kind}`, html("dt", label), html("dd", value));
  const saved = size > wire ? percent(size - wire, size) : "–";
  const figures = html(
    "dl.figures",
    figure("size", "Files changed", bytes(size)),
    figure("wire", "On the wire", bytes(wire)),
    figure("saved", "Saved", saved),
  );
  return [
    heading("Traffic", html("div.choices", Object.entries(SPANS).map(spanButton))),
    figures,
    size || wire ? plot(points, step) : empty("No traffic in this time."),
  ];
}

function spanButton([label, seconds]) {
  function onclick() {
    span = seconds;
    page.refresh();
  }
  return html("button", { onclick, "aria-pressed": span === seconds }, label);
}

function plot(points, step) {
  const last = points.at(-1);
  const card = byId("traffic");
  const width = Math.max(card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft), 240);
  const pitch = (width - LEFT - 4) / points.length;
  const ceiling = roundedUp(Math.max(last.size, last.wire));
  const x = (edge) => LEFT + edge * pitch;
  const y = (amount) => FLOOR - ((FLOOR - TOP) * amount) / ceiling;
  const line = (height) => [`${LEFT},${FLOOR}`, ...points.map((one, at) => `${x(at + 1)},${y(height(one))}`)];
  const [sizes, wires] = [line((one) => one.size), line((one) => one.wire)];
  const gap = [...line((one) => Math.max(one.size, one.wire)), ...[...wires].reverse()];

  const level = (amount) => [
    svg("line.grid", { x1: LEFT, x2: x(points.length), y1: y(amount), y2: y(amount) }),
    svg("text", { x: LEFT - 8, y: y(amount) + 4, "text-anchor": "end" }, bytes(amount).replace(".0 ", " ")),
  ];
  const busiest = Math.max(1, ...points.map((one) => one.own));
  const bar = ({ own }, at) => {
    const height = Math.max(1, ((BARS_FLOOR - BARS_TOP) * own) / busiest);
    const box = { x: x(at) + pitch * 0.15, y: BARS_FLOOR - height, width: pitch * 0.7, height };
    return svg(own ? "rect.bar" : "rect.lull", box);
  };
  const time = (edge, anchor, text = minute(points[edge].time)) =>
    svg("text", { x: x(edge), y: HEIGHT - 3, "text-anchor": anchor }, text);

  function pointAt(index) {
    const within = index === null ? null : Math.min(points.length - 1, Math.max(0, index));
    if (within === pointedAt) return;
    pointedAt = within;
    page.redraw();
  }
  const follow = (event) =>
    pointAt(Math.floor((event.clientX - event.currentTarget.getBoundingClientRect().left - LEFT) / pitch));
  const attributes = {
    viewBox: `0 0 ${width} ${HEIGHT}`,
    role: "img",
    tabindex: 0,
    "aria-label": "Running totals of bytes changed and bytes on the wire. The arrow keys step through time.",
    onpointermove: follow,
    onpointerdown: follow,
    onpointerleave: (event) => event.pointerType === "mouse" && pointAt(null),
    onblur: () => pointAt(null),
    onkeydown(event) {
      const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (move) pointAt((pointedAt ?? points.length) + move);
    },
  };
  const picture = svg(
    "svg.plot",
    attributes,
    [0, ceiling / 2, ceiling].map(level),
    svg("polygon.saved", { points: gap.join(" ") }),
    svg("polyline.size", { points: sizes.join(" ") }),
    svg("polyline.wire", { points: wires.join(" ") }),
    svg("text", { x: LEFT - 8, y: BARS_FLOOR, "text-anchor": "end" }, "rate"),
    points.map(bar),
    [time(0, "start"), time(points.length / 2, "middle"), time(points.length, "end", "now")],
    pointedAt !== null && svg("rect.cursor", { x: x(pointedAt), y: TOP, width: pitch, height: BARS_FLOOR - TOP }),
  );
  const caption =
    pointedAt === null
      ? `Running totals. The tallest bar is ${bytes(busiest / step)}/s.`
      : reading(points[pointedAt]);
  return [picture, html("p.quiet.reading", { "aria-live": pointedAt === null ? "off" : "polite" }, caption)];
}

const reading = ({ time, bytes_changed: size, bytes_sent: sent, bytes_received: received }) =>
  `${second(time)}: ${bytes(size)} changed, ${bytes(sent)} sent, ${bytes(received)} received`;

/** To an amount that reads well in its unit, as does its half. */
function roundedUp(amount) {
  const unit = 1024 ** Math.floor(Math.log2(amount) / 10);
  const steps = [2, 4, 6, 10, 16, 20, 30, 40, 60, 80, 100, 160, 200, 300, 400, 600, 800, 1024];
  return unit * steps.find((step) => step * unit >= amount);
}
