import type { LogLine } from '@sojourn/serializer/protocol';
import type { SignIn } from '../rules/sign-in.js';
import type { Principal } from '../transaction/transaction.js';
import type { Answer } from './answer.js';

/** A connection, as the engine sees it. */
export interface Caller extends Principal {
  readonly signIn: SignIn | undefined;
  readonly client: string;
  readonly epoch: number;
  /** The client will never again send a write with an id below this. */
  readonly floor: number;
  readonly closed: boolean;
  /** The client has not read its answers, so it gets no more work done. */
  readonly congested: boolean;
  answer(id: number, answer: Answer): void;
  print(id: number, lines: LogLine[]): void;
  /** Closes the connection, because its client has written through a newer one. */
  supersede(): void;
  /** Calls `listener` once, when the connection closes or is congested no more. */
  onWake(listener: () => void): void;
}
