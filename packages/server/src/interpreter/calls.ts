// Runs a call to the outcome that the sandbox would give, or gives up with no effect.
import type { AnyCall, Outcome } from '../model/calls.js';
import type { Failure } from '../model/failures.js';
import type { Stage } from '../model/stages.js';
import { WRITE_OVERHEAD } from '../model/writes.js';
import { current } from '../semantics/ambient.js';
import type { BoundVisitor, CallRuntime, MapSource, OpenValue } from '../semantics/call-runtime.js';
import { runCall } from '../semantics/calls.js';
import { describeThrown } from '../semantics/format.js';
import { entryTest } from '../semantics/stages/chain.js';
import type { TransactionMap } from '../semantics/transaction-map.js';
import { giveUp, RUN_STEPS, resetBudget, spend, stepsSpent } from './budget.js';
import type { CompiledCode, CompiledVisitor } from './compiled-code.js';
import type { Lambda } from './evaluate/functions.js';
import { RowEvaluator } from './evaluator.js';
import { resolveFields, uniteFields } from './field-use.js';
import { MapHandle } from './map-handle.js';
import { limits } from './run.js';
import { decode, encode, StoredValue } from './stored-value.js';
import { checkData, isObject, mutations, Thrown } from './values.js';
import { bind } from './visitors.js';

/** A step of many entries ends once they have used this much. */
const STEP_STEPS = 5 * RUN_STEPS;
const KEY_STEPS = 100;
const HELD_BYTES_A_STEP = 32;

class BoundLambda implements BoundVisitor {
  readonly traits: CompiledCode;
  readonly #lambda: Lambda;

  constructor(visitor: CompiledVisitor) {
    this.traits = visitor.code;
    this.#lambda = bind(visitor);
  }

  get fields(): readonly string[] | undefined {
    return resolveFields(this.traits.fieldUse, this.#lambda.outer.slots);
  }

  call(args: readonly unknown[]): unknown {
    current.serial = this.traits.serial;
    return this.#lambda.call(args);
  }
}

/** For one run. */
class InterpreterRuntime implements CallRuntime<CompiledVisitor, BoundLambda> {
  readonly limits = limits;
  readonly decode = decode;
  readonly tryEncode = encode;
  readonly encodeStored = encode;
  readonly encodeResult = encode;
  readonly spend = spend;
  readonly #stepsAtStart = stepsSpent();
  #bytes = 0;

  bind(visitor: CompiledVisitor): BoundLambda {
    return new BoundLambda(visitor);
  }

  open(bytes: Uint8Array, { fields }: BoundLambda, other?: BoundLambda): OpenValue {
    return new StoredValue(bytes, other ? uniteFields(fields, other.fields) : fields);
  }

  entryTest(
    stages: readonly Stage<CompiledVisitor>[],
  ): (bytes: Uint8Array, key: string) => boolean {
    return entryTest(new RowEvaluator(), stages);
  }

  /** Each entry has a budget of its own. */
  nextEntry(): boolean {
    resetBudget();
    return stepsSpent() - this.#stepsAtStart < STEP_STEPS;
  }

  /** It counts more than the sandbox does, so a transaction near the limit is left to that. */
  charge(key: string, value: Uint8Array | null): void {
    const bytes = key.length + WRITE_OVERHEAD + (value?.length ?? 0);
    spend(KEY_STEPS + bytes / HELD_BYTES_A_STEP);
    this.#bytes += bytes;
    if (this.#bytes > limits.transactionBytes) giveUp('budget');
  }

  mutationCount(): number {
    return mutations.count;
  }

  standIn(): undefined {}
}

function view(map: TransactionMap): MapHandle {
  return new MapHandle(map);
}

/** Only during a run. What the visitor printed is in `current.ambient` afterwards. */
export function interpretCall(
  call: AnyCall<CompiledVisitor>,
  sources: readonly MapSource[],
): Outcome {
  const runtime = new InterpreterRuntime();
  try {
    return runCall(call, { runtime, sources, mayChangeObjects: true, view });
  } catch (thrown) {
    if (!(thrown instanceof Thrown)) throw thrown;
    return { kind: 'failed', failure: failureOf(thrown.value) };
  }
}

function failureOf(thrown: unknown): Failure {
  checkData(thrown, (object) => {
    spend(200);
    if (object instanceof Uint8Array) spend(object.length);
    const isOdd =
      object instanceof Error &&
      (isObject(object.name) || isObject(object.message) || Object.hasOwn(object, 'toString'));
    if (isOdd) giveUp('value');
  });
  const { key, serial } = current;
  return {
    code: 'VISITOR_THREW',
    message: describeThrown(thrown),
    key,
    serial,
    thrown: encode(thrown),
  };
}
