import { encodeValue } from '@sojourn/serializer/internal';
import type { Guard } from '../analysis/guards.js';
import type { SandboxReason } from '../base/monitor.js';
import type { CheckedVisitor } from '../code/registry.js';
import { Projector } from '../interpreter/projection.js';
import type { Projection } from '../model/entry-jobs.js';
import { visitorError } from '../model/failures.js';
import { needsCopies } from '../model/visitor.js';
import { fingerprint, type Query, visitorsIn } from '../query/query.js';
import { impurityError } from '../semantics/ambient.js';
import type { Services } from '../transaction/services.js';
import { guardsOf } from './guard.js';

/** Which changes concern a live query, and what it wants of each. Equal ones are evaluated once. */
export interface ChangeFilter {
  readonly id: string;
  /** Its stages look at each entry by itself. */
  readonly query: Query;
  readonly projection: Projection<CheckedVisitor>;
  readonly visitors: readonly CheckedVisitor[];
  /** Why only the sandbox can run its stages, if that is so. */
  readonly obstacle: SandboxReason | undefined;
  readonly projector: Projector;
  /** An entry can match only if it passes one of these. */
  readonly guards: readonly Guard[] | undefined;
  /** No change of a later commit concerns it. */
  readonly lastRevision: number | undefined;
}

/** `numbers`: the projection is a number for each element, by this visitor or 0. */
export function makeChangeFilter(
  { limits, runner }: Services,
  query: Query,
  numbers: Projection<CheckedVisitor>['numbers'] = null,
  lastRevision?: number,
): ChangeFilter {
  const visitors = visitorsIn([query.stages, numbers]);
  const projection = { stages: query.stages, numbers, copiesRows: needsCopies(visitors) };
  return {
    id: fingerprint([query, numbers, lastRevision, visitors.map(({ locale }) => locale)]),
    query,
    projection,
    visitors,
    obstacle: runner.obstacleTo(visitors),
    projector: new Projector(projection),
    guards: guardsOf(query, limits),
    lastRevision,
  };
}

/** Throws now the error that the first entry to reach one of these visitors is certain to cause. */
export function refuseImpurity(visitors: readonly CheckedVisitor[]): void {
  for (const { code } of visitors) {
    if (code.impurity === undefined) continue;
    const cause = Object.assign(impurityError(code.impurity), { stack: '' });
    const thrown = encodeValue(cause, 'error');
    throw visitorError(
      { code: 'VISITOR_THREW', message: String(cause), key: null, serial: code.serial, thrown },
      visitors,
    );
  }
}
