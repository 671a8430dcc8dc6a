// Quantities and times as people read them, in the units that the command line uses.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

export function bytes(amount) {
  let unit = 0;
  for (; amount >= 1023.5 && unit < UNITS.length - 1; unit++) amount /= 1024;
  return `${amount.toFixed(unit && amount < 99.95 ? 1 : 0)} ${UNITS[unit]}`;
}

export const number = (amount) => amount.toLocaleString("en");
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;
export const list = (words) => new Intl.ListFormat("en-GB").format(words);

/** Rounded down, so that 100% is only ever all. */
export function percent(part, whole) {
  const share = (100 * part) / whole;
  return `${share > 99 ? Math.floor(share * 10) / 10 : Math.floor(share)}%`;
}

export function duration(seconds) {
  if (seconds < 59.5) return `${Math.round(seconds)} s`;
  if (seconds < 3570) return `${Math.round(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

export const ago = (time, now) => (now - time < 5 ? "just now" : `${duration(now - time)} ago`);

const clockOf = (options) => {
  const format = new Intl.DateTimeFormat(undefined, options);
  return (seconds) => {
    const date = new Date(seconds * 1000);
    return Number.isNaN(date.getTime()) ? "an impossible date" : format.format(date);
  };
};

export const minute = clockOf({ timeStyle: "short" });
export const second = clockOf({ timeStyle: "medium" });
export const moment = clockOf({ dateStyle: "medium", timeStyle: "medium" });

export const place = (path, home) =>
  home.length > 1 && path.startsWith(`${home}/`) ? `~${path.slice(home.length)}` : path;
