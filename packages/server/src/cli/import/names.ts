import { quote } from '../../base/escape.js';

const LISTED_NAMES = 20;

/** The one of `names` that the user means: `name` itself, or the only one in another letter case. */
export function columnNamed(name: string, names: string[]): string | undefined {
  if (names.includes(name)) return name;
  const alike = names.filter((other) => other.toLowerCase() === name.toLowerCase());
  return alike.length === 1 ? alike[0] : undefined;
}

export function listed(names: string[]): string {
  const more = names.length > LISTED_NAMES ? ` and ${names.length - LISTED_NAMES} more` : '';
  return names.slice(0, LISTED_NAMES).map(quote).join(', ') + more;
}

/** A flag and its value, ready to be pasted into a POSIX shell. */
export function flag(name: string, value: string): string {
  const isPlain = /^[\p{L}\p{N}_./:@-]+$/u.test(value);
  return `--${name} ${isPlain ? value : `'${value.replaceAll("'", "'\\''")}'`}`;
}
