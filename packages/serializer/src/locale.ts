// The time zone and the language in which a function formats, compares and takes dates apart.
import type { Node } from 'estree';
import { SojournError } from './errors.js';
import { parseCode } from './source/parse.js';
import { keyName, walk } from './source/tree.js';
import type { CodeText } from './values/format.js';

export interface Locale {
  readonly timeZone: string;
  readonly language: string;
}

/** That of the functions which a server keeps. */
export const SERVER_LOCALE: Locale = { timeZone: 'UTC', language: 'en-US' };

const ZONED_MEMBER =
  /^([gs]et(FullYear|Year|Month|Date|Day|Hours|Minutes)|getTimezoneOffset|to(Date|Time)String)$/;
const FORMATTER = /^(toLocale(Date|Time|)String|DateTimeFormat)$/;
const [WINTER, SUMMER] = [Date.UTC(2024, 0), Date.UTC(2024, 6)];

let known: { readonly offsets: number; readonly locale: Locale } | undefined;

/** That of this process. It is the same object until the process moves to a zone with other offsets. */
export function ownLocale(): Locale {
  const offsets =
    2000 * new Date(WINTER).getTimezoneOffset() + new Date(SUMMER).getTimezoneOffset();
  if (known?.offsets !== offsets) {
    // A zone that is given as a rule, as in TZ=EST+5, has no name.
    const { timeZone = 'unnamed', locale: language } = new Intl.DateTimeFormat().resolvedOptions();
    known = {
      offsets,
      locale: {
        timeZone: offsets === 0 && !/\/(?!Unknown)/.test(timeZone) ? 'UTC' : timeZone,
        language,
      },
    };
  }
  return known.locale;
}

/** The first thing in the function that is seen to depend on the time zone. */
export function findZoneUse(tree: Node): string | undefined {
  const names: string[] = [];
  let hasOwnZone = false;
  walk(tree, (node) => {
    if (node.type === 'MemberExpression') names.push(keyName(node.property, node.computed) ?? '');
    if (node.type === 'Property') hasOwnZone ||= keyName(node.key, node.computed) === 'timeZone';
    if (node.type !== 'NewExpression' || keyName(node.callee, false) !== 'Date') return;
    const hasParts = node.arguments.length > 1 || node.arguments[0]?.type === 'SpreadElement';
    if (hasParts) names.push('new Date(year, month)');
  });
  return names.find(
    (name) =>
      name.startsWith('new ') || ZONED_MEMBER.test(name) || (FORMATTER.test(name) && !hasOwnZone),
  );
}

/** For functions that a server is to keep, and that come from `timeZone`. `what` starts a sentence. */
export function zoneRefusal(
  what: string,
  codes: readonly CodeText[],
  timeZone: string,
): SojournError | undefined {
  if (timeZone === SERVER_LOCALE.timeZone) return undefined;
  const use = codes.map(({ source }) => findZoneUse(parseCode(source))).find(Boolean);
  if (use === undefined) return undefined;
  return new SojournError(
    'UNSUPPORTED_FUNCTION',
    `${what} uses ${use}, which depends on the time zone. A function that the server keeps runs in ` +
      `UTC, and this process is in ${timeZone}. Use the UTC form, such as getUTCMonth or Date.UTC, ` +
      'or name a timeZone in the options of a formatter.',
  );
}
