import { convertStage } from '@sojourn/serializer/protocol';
import type { Guard } from '../code/guard.js';
import type { CheckedVisitor } from '../code/registry.js';
import { fingerprint, type Pipeline, visitorsIn } from '../query/pipeline.js';
import type { Projection, Token } from '../sandbox/jobs.js';
import type { Tenant } from '../sandbox/tenant.js';
import { needsCopies, toWire } from '../sandbox/visitor.js';
import type { Services } from '../services.js';

/** What a live query wants to know of each change. Equal ones are evaluated once. */
export interface Interest {
  readonly id: string;
  /** Its stages look at each entry by itself. */
  readonly pipeline: Pipeline;
  readonly projection: Projection;
  readonly visitors: readonly CheckedVisitor[];
  /** An entry can match only if it has this token at this subject. */
  readonly guard: { readonly subject: Guard['subject']; readonly token: string } | undefined;
}

/** `numbers`: the projection is a number for each element, by this visitor or 0. */
export async function makeInterest(
  services: Services,
  tenant: Tenant,
  pipeline: Pipeline,
  numbers?: { readonly of: CheckedVisitor | null },
): Promise<Interest> {
  const visitors = visitorsIn(pipeline.stages, numbers?.of);
  const stages = pipeline.stages.map((stage) => convertStage(stage, toWire));
  const numberOf = numbers?.of?.wire ?? null;
  return {
    id: fingerprint(pipeline, numbers),
    pipeline,
    projection: [stages, numbers !== undefined, numberOf, needsCopies(visitors)],
    visitors,
    guard: await resolveGuard(services, tenant, pipeline),
  };
}

async function resolveGuard(
  { sandbox }: Services,
  tenant: Tenant,
  { stages: [first] }: Pipeline,
): Promise<Interest['guard']> {
  if (first?.[0] !== 'filter') return undefined;
  const visitor = first[1];
  // Captures that hold code can have getters, and run code as they are built.
  const guard = visitor.codes.length === 1 ? visitor.codes[0]?.guard : undefined;
  if (guard === undefined || tenant.keptFromChanges) return undefined;
  const { subject, operand } = guard;
  let token: Token | undefined;
  if (typeof operand === 'object') {
    const { outcomes, ms } = await sandbox.changes.run({
      job: ['capture', visitor.wire, operand.capture, operand.path],
      visitors: [visitor],
      tenant,
    });
    tenant.charge(ms);
    token = outcomes[0] as Token | undefined;
  } else {
    token = operand;
  }
  return typeof token === 'string' ? { subject, token } : undefined;
}
