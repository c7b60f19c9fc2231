// The tree of sites, groups and meters. Only open branches are drawn, a hundred rows at a time, so size costs little.

const ROWS_AT_ONCE = 100;
const OPEN_UP_TO = 30; // a fleet of no more series than this starts fully open
const AILMENTS = { silent: "Its loads are over three hours later than usual", warning: "A warning in the last day" };

const parentOf = (id) => id.slice(0, Math.max(0, id.lastIndexOf("/")));
const nameOf = (id) => id.slice(id.lastIndexOf("/") + 1);
const naturally = new Intl.Collator("en", { numeric: true }).compare;

const tree = {
  nodes: new Map([["", { id: "", children: [] }]]),
  all: [],
  isOpen: new Map(),
  shown: new Map(), // by group, how many of its members are listed
  selected: null,
  onlyAiling: false,

  load(rows) {
    this.nodes = new Map([["", { id: "", children: [], meters: 0 }]]);
    const nodeFor = (id) => {
      if (!this.nodes.has(id)) {
        const parent = nodeFor(parentOf(id));
        this.nodes.set(id, { id, parent, children: [], meters: 0 });
        parent.children.push(this.nodes.get(id));
      }
      return this.nodes.get(id);
    };
    this.all = rows.map(([id, derived, kw, ailment]) =>
      Object.assign(nodeFor(id), { isListed: true, derived, kw, ailment }),
    );
    for (const node of this.all) {
      for (let above = node.parent; above; above = above.parent) {
        above.meters += !node.derived;
        above.hasAiling ||= Boolean(node.ailment);
      }
    }
    this.draw();
  },

  members(id) {
    const node = this.nodes.get(id);
    if (!node.isSorted) node.children.sort((a, b) => naturally(a.id, b.id));
    node.isSorted = true;
    return node.children;
  },

  first() {
    const roots = this.members("");
    return (roots.find((node) => node.isListed) ?? this.all[0])?.id ?? null;
  },

  select(id) {
    this.selected = id;
    for (let above = id; above; above = parentOf(above)) this.isOpen.set(above, true);
    this.draw();
  },

  draw() {
    const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
    const ailing = this.all.filter((node) => node.ailment);
    this.onlyAiling &&= ailing.length > 0;
    Object.assign(byId("ailing"), {
      hidden: !ailing.length,
      textContent: `${ailing.length.toLocaleString("en")} to check`,
    });
    byId("ailing").setAttribute("aria-pressed", this.onlyAiling);
    if (words.length || this.onlyAiling) {
      const matches = (node) => words.every((word) => node.id.toLowerCase().includes(word));
      const found = (this.onlyAiling ? ailing : this.all).filter(matches);
      byId("census").textContent = `${found.length.toLocaleString("en")} found`;
      fill(
        byId("tree"),
        found.length ? this.some("/", found, (node) => this.row(node, node.id)) : blank("No meter matches."),
      );
    } else {
      byId("census").textContent = count(this.nodes.get("").meters ?? 0, "meter");
      fill(byId("tree"), this.branch(""));
    }
  },

  some(key, nodes, draw) {
    const most = this.shown.get(key) ?? ROWS_AT_ONCE;
    const listed = nodes.filter((node, index) => index < most || `${this.selected}/`.startsWith(`${node.id}/`));
    const more = () => {
      this.shown.set(key, most + 5 * ROWS_AT_ONCE);
      this.draw();
    };
    const left = nodes.length - listed.length;
    const button = html("button.more", { click: more, "data-key": `more ${key}` }, `${left.toLocaleString("en")} more`);
    return html(
      "ul",
      {},
      listed.map((node) => html("li", {}, draw(node))),
      left > 0 && html("li", {}, button),
    );
  },

  branch(id) {
    return this.some(id, this.members(id), (node) => {
      if (!node.children.length) return this.row(node, nameOf(node.id), html("span.twist"));
      const isOpen = this.isOpen.get(node.id) ?? this.all.length <= OPEN_UP_TO;
      const toggle = () => {
        this.isOpen.set(node.id, !isOpen);
        this.draw();
      };
      const attributes = { click: toggle, "aria-expanded": isOpen, "aria-label": `Members of ${node.id}` };
      const twist = html("button.twist", { ...attributes, "data-key": `twist ${node.id}` });
      return [this.row(node, nameOf(node.id), twist), isOpen && this.branch(node.id)];
    });
  },

  row(node, name, twist = null) {
    const current = node.id === this.selected ? "page" : null;
    const warning = AILMENTS[node.ailment] ?? (node.hasAiling ? "A member needs checking" : null);
    const link = html(
      node.children.length ? "a.group" : "a",
      {
        href: node.isListed ? linkTo(node.id) : null,
        title: node.id,
        "aria-current": current,
        "data-key": `row ${node.id}`,
      },
      html("span.name", {}, name),
      warning && html("span.ailment", { title: warning, role: "img", "aria-label": warning }),
      html("span.load", {}, node.ailment === "silent" ? "silent" : isKnown(node.kw) && power(node.kw)),
    );
    return html("div.row", {}, twist, link);
  },
};

byId("search").addEventListener("input", () => {
  tree.shown.delete("/");
  tree.draw();
});
byId("search").addEventListener("keydown", (event) => {
  if (event.key === "Enter") byId("tree").querySelector("a[href]")?.click();
});
byId("ailing").addEventListener("click", () => {
  tree.onlyAiling = !tree.onlyAiling;
  tree.draw();
});
