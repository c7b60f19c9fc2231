// Numbers and times as people read them.

const HOUR = 3600;
const DAY = 24 * HOUR;
const NONE = "–";

const isKnown = (value) => value !== null && value !== undefined;
const sum = (values) => values.reduce((total, value) => total + value, 0);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const minus = (text) => text.replace("-", "−");
const fixed = (value, digits) => minus((Number(value.toFixed(digits)) + 0).toFixed(digits));
const percent = (share) => (isKnown(share) ? `${fixed(100 * share, 0)}%` : NONE);
const duration = (seconds) => (seconds < HOUR ? `${seconds / 60} min` : `${Number((seconds / HOUR).toFixed(2))} h`);

function unitFor(kw) {
  const size = Math.abs(kw);
  return size >= 1000
    ? { name: "MW", factor: 1e-3 }
    : size >= 1
      ? { name: "kW", factor: 1 }
      : { name: "W", factor: 1e3 };
}

function figure(kw, unit) {
  const size = Math.abs(kw * unit.factor);
  return fixed(
    kw * unit.factor,
    size >= 100 || (unit.name === "W" && (size >= 10 || !size)) ? 0 : size >= 10 || unit.name === "W" ? 1 : 2,
  );
}

const power = (kw, unit = unitFor(kw)) => (isKnown(kw) ? `${figure(kw, unit)} ${unit.name}` : NONE);
const energy = (kwh, unit = unitFor(kwh)) => (isKnown(kwh) ? `${power(kwh, unit)}h` : NONE);
const signed = (share) => `${share >= 0.0005 ? "+" : ""}${fixed(100 * share, 1)}%`;
const money = (amount) => fixed(amount, 2);
const chance = (share) => (share < 0.01 ? "under 1%" : share > 0.99 ? "over 99%" : percent(share));
const secondsOf = (iso) => Date.parse(iso) / 1000;
const isoOf = (time) => new Date(time * 1000).toISOString().replace(/\.\d+/, "");
const range = (low, high, unit) => `${figure(low, unit)} to ${power(high, unit)}`;

// The site's clock. Until its zone is known, or where the browser does not know it, the browser's own.
const clock = {
  namesYears: false,
  use(zone) {
    const fields = {
      weekday: "short",
      day: "numeric",
      month: "short",
      year: "numeric",
      hour: "2-digit",
      minute: "2-digit",
    };
    try {
      this.format = new Intl.DateTimeFormat("en-GB", { ...fields, hourCycle: "h23", timeZone: zone ?? undefined });
    } catch {
      return this.use(null);
    }
    const digits = { ...fields, weekday: undefined, day: "2-digit", month: "2-digit", timeZoneName: "longOffset" };
    this.digits = new Intl.DateTimeFormat("en-GB", { ...digits, hourCycle: "h23", timeZone: zone ?? undefined });
    this.zone = this.format.resolvedOptions().timeZone;
  },
  parts(time) {
    return Object.fromEntries(this.format.formatToParts(time * 1000).map((part) => [part.type, part.value]));
  },
  time(time) {
    const { hour, minute } = this.parts(time);
    return `${hour}:${minute}`;
  },
  day(time, withYear = this.namesYears) {
    const { weekday, day, month, year } = this.parts(time);
    return `${weekday} ${day} ${month}${withYear ? ` ${year}` : ""}`;
  },
  moment(time, withYear = this.namesYears) {
    return `${this.day(time, withYear)}, ${this.time(time)}`;
  },
  // The hour that comes twice in autumn is told apart by its offset.
  slot(start, step) {
    const isTwice = [-HOUR, HOUR].some((shift) => this.time(start + shift) === this.time(start));
    const offset = isTwice ? ` (${this.written(start).offset})` : "";
    return isTwice ? this.moment(start) + offset : `${this.moment(start)}–${this.time(start + step)}`;
  },
  written(time) {
    const parts = Object.fromEntries(this.digits.formatToParts(time * 1000).map((part) => [part.type, part.value]));
    const local = `${parts.year}-${parts.month}-${parts.day}T${parts.hour}:${parts.minute}`;
    return { local, offset: parts.timeZoneName.replace("GMT", "UTC") };
  },
};
clock.use(null);
