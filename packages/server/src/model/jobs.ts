// What the server and the guest say to each other. `V` is the form of a visitor: the server puts a
// `Visitor` in a job, and the guest finds a `VisitorRef` there.
import type { LogLine } from '@sojourn/serializer/protocol';
import type { CallsJob } from './call-jobs.js';
import type { IndexKeysJob, ProjectJob, VerdictsJob } from './entry-jobs.js';
import type { DropJob, ResidentJob, StepJob, WeighJob } from './query-jobs.js';
import type { CodeTraits, VisitorRef } from './visitor.js';

export interface Definition extends CodeTraits {
  readonly serial: number;
  readonly source: string;
  readonly names: readonly string[];
}

/** Evaluates the server's libraries. It is the first job of a process, if the server has any. */
export interface LoadJob {
  readonly kind: 'load';
  readonly names: readonly string[];
  readonly script: string;
  /** What the clock says meanwhile. */
  readonly now: number;
  readonly seed: string;
}

export interface LoadOutcome {
  /** The names that each library has objects or functions under. Null is its namespace. */
  readonly exports: readonly (readonly (string | null)[])[];
  readonly failure: { readonly library: string | null; readonly message: string } | null;
}

/** One round trip to a process. */
export interface Exchange<V = VisitorRef> {
  /** The guest starts no unit of work after this, so one that is cut off had the rest to itself. */
  readonly softMs: number;
  readonly jobs: readonly GuestJob<V>[];
  readonly forgetsCode: boolean;
  readonly definitions: readonly Definition[];
}

export interface JobReport {
  ms: number;
  /** One for each unit that ended. */
  readonly outcomes: unknown[];
}

export interface Reply {
  /** The last job was stopped at the hard limit. `logs` are of the unit that it was on. */
  readonly cutOff: boolean;
  /** That may have left a library's own variables half changed, so the process must be replaced. */
  readonly isSpoiled: boolean;
  readonly logs: LogLine[] | null;
  /** Of the jobs that were started. */
  readonly reports: JobReport[];
}

export type GuestJob<V = VisitorRef> =
  | LoadJob
  | CallsJob<V>
  | IndexKeysJob<V>
  | VerdictsJob<V>
  | StepJob<V>
  | ResidentJob
  | WeighJob
  | DropJob
  | ProjectJob<V>;
