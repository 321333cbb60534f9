import { encodeValue } from '@sojourn/serializer/internal';
import type { CheckedVisitor } from '../code/registry.js';
import { Projector } from '../interpreter/projection.js';
import { isInterpretable } from '../interpreter/visitors.js';
import { fingerprint, type Query, visitorsIn } from '../query/query.js';
import { visitorError } from '../sandbox/failures.js';
import { impurityError } from '../sandbox/guest/ambient.js';
import type { Projection } from '../sandbox/jobs.js';
import { needsCopies } from '../sandbox/visitor.js';
import type { Services } from '../services.js';
import { guardsOf } from './guard.js';
import type { Guard } from './probe.js';

/** Which changes concern a live query, and what it wants of each. Equal ones are evaluated once. */
export interface ChangeFilter {
  readonly id: string;
  /** Its stages look at each entry by itself. */
  readonly query: Query;
  readonly projection: Projection<CheckedVisitor>;
  readonly visitors: readonly CheckedVisitor[];
  /** Undefined if only the sandbox can run its stages. */
  readonly projector: Projector | undefined;
  /** An entry can match only if it passes one of these. */
  readonly guards: readonly Guard[] | undefined;
}

/** `numbers`: the projection is a number for each element, by this visitor or 0. */
export function makeChangeFilter(
  { limits, interprets }: Services,
  query: Query,
  numbers: Projection<CheckedVisitor>['numbers'] = null,
): ChangeFilter {
  const visitors = visitorsIn([query.stages, numbers]);
  const projection = { stages: query.stages, numbers, copiesRows: needsCopies(visitors) };
  return {
    id: fingerprint([query, numbers, visitors.map(({ locale }) => locale)]),
    query,
    projection,
    visitors,
    projector:
      interprets && visitors.every(isInterpretable) ? new Projector(projection) : undefined,
    guards: guardsOf(query, limits),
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
