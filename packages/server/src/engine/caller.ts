import type { LogLine } from '@sojourn/serializer/protocol';
import type { SignIn } from '../rules/sign-in.js';
import type { Quota } from '../sandbox/quota.js';
import type { Answer } from './answer.js';
import type { WriteBudget } from './write-budget.js';

/** A connection, as the engine sees it. */
export interface Caller {
  readonly client: string;
  readonly epoch: number;
  /** It will never again send a write with an id below this. */
  readonly floor: number;
  /** Shared with the other connections of its account. */
  readonly quota: Quota;
  /** Undefined if no rules bind it. */
  readonly signIn: SignIn | undefined;
  /** Of a signed-in user, for all their connections. */
  readonly budget: WriteBudget | undefined;
  readonly closed: boolean;
  /** Aborts when it closes. */
  readonly signal: AbortSignal;
  /** It has not read its answers, so it gets no more work done. */
  readonly congested: boolean;
  answer(id: number, answer: Answer): void;
  print(id: number, lines: LogLine[]): void;
  /** Closes it, because its client has written through a newer connection. */
  supersede(): void;
  /** Calls `listener` once, when it closes, or is congested no more. */
  onWake(listener: () => void): void;
}
