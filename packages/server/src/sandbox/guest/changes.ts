// Evaluates the stages of live queries on changes. Nothing is kept from one job to the next.
import { holdsCode } from '@sojourn/serializer/runtime';
import {
  type CaptureJob,
  type FieldsJob,
  type Projected,
  type Projection,
  type ProjectJob,
  type ProjectOutcome,
  type Token,
  tokenOf,
} from '../jobs.js';
import { Ambient, current, enter } from './ambient.js';
import { describeFailure } from './failure.js';
import { Freezer, mayBeWriteToRow, openRow } from './frozen.js';
import { realNow } from './realm.js';
import { capturesOf, decode, settings } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';
import { elementSource, numberSource, projectionSource } from './stages.js';

type Project = (value: unknown, key: string) => Projected;

function projector([stages, numbers, visitor]: Projection): Project {
  if (!numbers) return projectionSource(stages);
  const elementsOf = elementSource(stages);
  const numberOf = visitor === null ? () => 0 : numberSource(visitor);
  return (value, key) => {
    const elements = elementsOf(value, key);
    return elements.length === 0 ? null : elements.map((element) => numberOf(element, key));
  };
}

/** One side of the job's changes. A value that several units visit is decoded once for them. */
class Side {
  readonly #values: (Uint8Array | null)[];
  readonly #visits: number[];
  readonly #rows = new Map<number, unknown>();
  readonly #freezer = new Freezer(false);

  constructor(values: (Uint8Array | null)[], visits: number[]) {
    this.#values = values;
    this.#visits = visits;
  }

  project(change: number, key: string, project: Project, copy: boolean): Projected {
    const bytes = this.#values[change];
    if (!bytes) return null;
    if (this.#visits[change] === 1) return project(decode(bytes), key);
    if (!this.#rows.has(change)) this.#rows.set(change, this.#freezer.freeze(bytes));
    const row = this.#rows.get(change);
    try {
      return project(openRow(row, copy), key);
    } catch (thrown) {
      if (copy || !mayBeWriteToRow(thrown)) throw thrown;
      return project(openRow(row, true), key);
    }
  }
}

export function runProject(
  [, keys, befores, afters, units]: ProjectJob,
  outcomes: unknown[],
): void {
  const visits = keys.map(() => 0);
  for (const [, changes] of units) {
    for (const change of changes) visits[change] = (visits[change] as number) + 1;
  }
  const before = new Side(befores, visits);
  const after = new Side(afters, visits);

  let now = realNow();
  for (const [projection, changes] of units) {
    const started = now;
    const ambient = new Ambient(null, 0, settings.consoleBytes);
    // Listed before it is complete, so that a unit which is cut off shows how far it got.
    const outcome: ProjectOutcome = [0, 0, [], null, null];
    outcomes.push(outcome);
    enter(ambient);
    try {
      const project = projector(projection);
      for (const change of changes) {
        const key = keys[change] as string;
        current.key = key;
        const was = before.project(change, key, project, projection[3]);
        const is = after.project(change, key, project, projection[3]);
        if (was !== null || is !== null) outcome[2].push([change, was, is]);
        outcome[0]++;
        countOutput((was?.length ?? 0) + (is?.length ?? 0));
        now = realNow();
        if (sliceIsOver(now)) break;
      }
    } catch (thrown) {
      outcome[4] = describeFailure(thrown);
      now = realNow();
    }
    outcome[1] = now - started;
    outcome[3] = ambient.takeLines();
    if (sliceIsOver(now)) return;
  }
}

function tokenAt(root: () => unknown, path: readonly string[]): Token {
  try {
    return tokenOf(path.reduce((value, name) => (value as Record<string, unknown>)[name], root()));
  } catch {
    return true;
  }
}

export function runFields([, values, paths]: FieldsJob, outcomes: unknown[]): void {
  for (const bytes of values) {
    let value: unknown;
    const root = (): unknown => {
      value ??= decode(bytes);
      return value;
    };
    // A value that holds code may have getters, whose answer need not be the same twice.
    outcomes.push(paths.map((path) => holdsCode(bytes) || tokenAt(root, path)));
    if (sliceIsOver()) return;
  }
}

export function runCapture([, visitor, index, path]: CaptureJob): Token {
  return tokenAt(() => capturesOf(visitor)[index], path);
}
