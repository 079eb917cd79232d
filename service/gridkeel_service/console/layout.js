// Where each bus goes in the one-line diagram. The longest path from the source runs left to right, each lateral
// hangs below the bus that it leaves, and the lines that close a mesh are left over as `ties`.

/** The breadth-first tree of what can be reached from `root`. */
function grow(root, neighbours) {
  const nodes = [{ name: root, column: 0, children: [] }];
  const seen = new Set([root]);
  for (const node of nodes) {
    for (const [name, line] of neighbours.get(node.name)) {
      if (seen.has(name)) continue;
      seen.add(name);
      const child = { name, line, parent: node, column: node.column + 1, children: [] };
      node.children.push(child);
      nodes.push(child);
    }
  }
  for (const node of nodes.toReversed()) {
    node.children.sort((a, b) => b.reach - a.reach);
    node.reach = node.children[0]?.reach ?? node.column;
  }
  return nodes;
}

/** `taken` has the lowest row in use in each column. Laterals go in from the far end, so that none crosses another. */
function place(first, taken) {
  const from = Math.max(0, first.column - 1);
  const row = Math.max(-1, ...taken.slice(from, first.reach + 1)) + 1;
  const chain = [];
  for (let node = first; node; node = node.children[0]) {
    node.row = taken[node.column] = row;
    chain.unshift(node);
  }
  for (const node of chain) node.children.slice(1).forEach((lateral) => place(lateral, taken));
}

/** Returns each bus's `{ column, row, parent, line }` by its name, and the ties. */
export function layOut({ buses, lines, units }) {
  const neighbours = new Map(buses.map((bus) => [bus.name, []]));
  for (const line of lines) {
    neighbours.get(line.start).push([line.end, line]);
    neighbours.get(line.end).push([line.start, line]);
  }
  const sources = units.filter((unit) => unit.kind === "connection").map((unit) => unit.bus);
  const places = new Map();
  const taken = buses.map(() => -1);
  for (const root of [...sources, ...neighbours.keys()]) {
    if (places.has(root)) continue;
    const nodes = grow(root, neighbours);
    place(nodes[0], taken);
    nodes.forEach((node) => places.set(node.name, node));
  }
  const inTree = new Set([...places.values()].map((node) => node.line));
  return { places, ties: lines.filter((line) => !inTree.has(line)) };
}
