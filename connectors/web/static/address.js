// All that says what is shown is in the address, after the #, so every view can be bookmarked.

const address = {
  get: (name) => new URLSearchParams(location.hash.slice(1)).get(name),
  get view() {
    return this.get("view") ?? (this.get("api") !== null ? "api" : this.get("meter") ? "meter" : "site");
  },
  time(name) {
    const time = secondsOf(this.get(name));
    return Number.isFinite(time) ? time : null;
  },
  // Within a view: nothing is fetched, and Back still leaves the view. Null takes a name out.
  change(values) {
    const place = new URLSearchParams(location.hash.slice(1));
    for (const [name, value] of Object.entries(values)) value ? place.set(name, value) : place.delete(name);
    location.replace(hashOf(place));
  },
  isOpen: (name) => (address.get("open") ?? "").split(",").includes(name),
  toggle(name) {
    const others = (this.get("open") ?? "").split(",").filter((one) => one && one !== name);
    this.change({ open: [...others, ...(this.isOpen(name) ? [] : [name])].join(",") });
  },
};

const hashOf = (values) => `#${new URLSearchParams(values)}`.replace(/%2F|%3A|%2C/g, decodeURIComponent);
const meterLink = (meter, text = meter) => link(hashOf({ meter }), text);

const opener = (name, text, label = text) =>
  button(text, () => address.toggle(name), { "aria-expanded": address.isOpen(name), "aria-label": label });
