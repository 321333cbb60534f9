// Triggers that keep a counter and a log of some maps. The log of each key must be an unbroken chain that
// ends at the entry, so a run that is lost, doubled or misplaced shows.
import { closure } from '@sojourn/client';
import { PATHS } from '../support/triggers.js';
import { FLEETING, visitor } from './operations.js';

const recorderOf = (map) =>
  closure(
    ({ key, before, after, cause }, [totals, history]) => {
      const [size, count] = totals.get(map) ?? [0, 0];
      const [from, to] = [before, after].map((marks) =>
        marks?.map((mark) => mark.slice(0, 4)).join(),
      );
      totals.set(map, [size + Number(Boolean(after)) - Number(Boolean(before)), count + 1]);
      history.set(`${map}/${1000 + count}`, { key, from, to, cause });
    },
    { map },
  );
const FAIL = ({ key, cause }) => {
  if (cause === 'expiry' && key === 'k0') throw new Error('This timer fails.');
};

const RECORDED = ['a', 'c', FLEETING];

export function triggerRequests(admit, random) {
  const request = (map, name, maps, fn) => {
    const { codes, captures } = visitor(admit, fn);
    const definition = { map, name, maps, argument: 'array', codes, captures, locale: null };
    return { kind: 'setTrigger', map, definition, isTrial: false };
  };
  return [
    ...RECORDED.map((map) =>
      request(map, 'record', ['totals', 'history'], PATHS[random(2)][1](recorderOf(map))),
    ),
    request(FLEETING, 'fail', [], FAIL),
  ];
}

/** `rows` has the entries of every map, as they were at one moment. Gives the fault, if there is one. */
export function checkTriggers(rows: Map<string, [string, unknown][]>, seen): string | undefined {
  const history = rows.get('history') ?? [];
  for (const map of RECORDED) {
    const entries = rows.get(map) ?? [];
    const records = history.flatMap(([key, record]) => (key.startsWith(`${map}/`) ? record : []));
    const totals = new Map(rows.get('totals')).get(map) ?? [0, 0];
    if (`${totals}` !== `${[entries.length, records.length]}`)
      return `The counter of ${map} is wrong.`;
    const chains = new Map();
    for (const { key, from, to, cause } of records) {
      const isExpiry = map === FLEETING && to === undefined;
      if (chains.get(key) !== from || isExpiry !== (cause === 'expiry'))
        return `The log of the triggers of ${map} is broken.`;
      chains.set(key, to);
    }
    const ends = [...chains].filter(([, to]) => to !== undefined).sort();
    const stored = entries.map(([key, marks]) => [
      key,
      marks.map((mark) => mark.slice(0, 4)).join(),
    ]);
    if (`${ends}` !== `${stored.sort()}`) return `A trigger of ${map} missed a write.`;
  }
  const timers = history.filter(([, { cause }]) => cause === 'expiry');
  const failed = timers.filter(([, { key }]) => key === 'k0').length;
  // Where the failures get a commit of their own, it comes first.
  const ahead = (rows.get('sojourn.failures')?.length ?? 0) - failed;
  const mayBeAhead = Number(rows.get(FLEETING)?.some(([key]) => key === 'k0') ?? false);
  if (ahead < 0 || ahead > mayBeAhead) return 'The failures of timers are wrong.';
  seen.timers += timers.length;
  seen.failedTimers += failed;
  return undefined;
}
