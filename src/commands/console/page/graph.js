// The nodes on a circle. An arrow points at a node that the other relies on, and the line shows
// the state of their link.

const RING = 158;

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

function arrowhead(from, to, radius) {
  const length = Math.hypot(to.x - from.x, to.y - from.y);
  const [dx, dy] = [(to.x - from.x) / length, (to.y - from.y) / length];
  const size = Math.min(9, radius / 2);
  const corner = (back, side) => `${to.x - dx * back - dy * side},${to.y - dy * back + dx * side}`;
  const back = radius + 1 + size;
  const points = [corner(radius + 1, 0), corner(back, size / 2.2), corner(back, -size / 2.2)];
  return shape("polygon", { points: points.join(" ") });
}

function edge(a, b, link, radius) {
  const arrows = [[a, b], [b, a]].filter(([from, to]) => from.relies_on.includes(to.name));
  if (arrows.length === 0 && link !== "down") return [];
  const isNeeded = arrows.some(([from, to]) => from.needs.includes(to.name));
  const group = shape(
    "g",
    { class: `edge ${link}${isNeeded ? " needed" : ""}`, "data-ends": `${a.name} ${b.name}` },
    shape("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y }),
    ...arrows.map(([from, to]) => arrowhead(from, to, radius)),
  );
  return [group];
}

function label(node, radius, count) {
  const [cos, sin] = [Math.cos(node.angle), Math.sin(node.angle)];
  const size = Math.min(13, 900 / count);
  if (count > 12) {
    const turn = (node.angle * 180) / Math.PI + (cos < 0 ? 180 : 0);
    const place = { x: cos < 0 ? -radius - 4 : radius + 4, transform: `rotate(${turn})` };
    const anchor = cos < 0 ? "end" : "start";
    return shape("text", { ...place, "text-anchor": anchor, "font-size": size }, node.name);
  }
  const anchor = Math.abs(cos) < 0.3 ? "middle" : cos < 0 ? "end" : "start";
  const place = { x: cos * (radius + 8), y: sin * (radius + 12) };
  return shape("text", { ...place, "text-anchor": anchor, "font-size": size }, node.name);
}

function button(node, radius, count, toggle) {
  const group = shape(
    "g",
    {
      class: `node ${node.role}`,
      transform: `translate(${node.x} ${node.y})`,
      role: "button",
      tabindex: 0,
      "data-name": node.name,
      "aria-label": `${node.name}, ${node.role}`,
      "aria-pressed": node.role === "faulty",
    },
    shape("circle", { r: radius }),
    shape("text", { class: "role" }, radius >= 20 ? node.role : ""),
    label(node, radius, count),
  );
  group.addEventListener("click", () => toggle(node.name));
  group.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    toggle(node.name);
  });
  return group;
}

// `link` gives "up", "down" or "unknown" for two names.
export function draw(svg, members, link, toggle) {
  const count = members.length;
  const radius = Math.min(24, (RING * 2.4) / count);
  const nodes = members.map((member, index) => {
    const angle = (2 * Math.PI * index) / count - Math.PI / 2;
    return { ...member, angle, x: RING * Math.cos(angle), y: RING * Math.sin(angle) };
  });
  const edges = nodes.flatMap((a, index) =>
    nodes.slice(index + 1).flatMap((b) => edge(a, b, link(a.name, b.name), radius)),
  );
  const dimAllBut = (name) =>
    edges.forEach((each) => {
      each.classList.toggle("dim", name !== null && !each.dataset.ends.split(" ").includes(name));
    });
  const buttons = nodes.map((node) => button(node, radius, count, toggle));
  for (const each of buttons) {
    each.addEventListener("mouseenter", () => dimAllBut(each.dataset.name));
    each.addEventListener("mouseleave", () => dimAllBut(null));
  }
  const focused = document.activeElement?.dataset.name;
  svg.replaceChildren(shape("g", { "stroke-width": Math.min(1.2, 14 / count) }, ...edges), ...buttons);
  buttons.find((each) => each.dataset.name === focused)?.focus({ preventScroll: true });
}
