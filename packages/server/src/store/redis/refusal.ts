// Errors that Redis gives, or that the scripts raise, before anything is written.
const REFUSAL =
  /^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN|NOSCRIPT|LOADING|BUSY|READONLY|MASTERDOWN|MISCONF|OOM|NOREPLICAS|NOAUTH|WRONGTYPE|DAMAGED|RELOCATED|UNLISTED) /;
const DENIAL = /^(NOPERM|ERR unknown (sub)?command) /;

/** The command had no effect. After any other error, it may have had one. */
export class Refusal extends Error {
  /** Redis's own line, if it is Redis that refused. */
  readonly reply: string;

  constructor(message: string, reply = '') {
    super(message);
    this.reply = reply;
  }
}

/** `code` is the first word of Redis's reply. */
export function isRefusal(error: unknown, code: string): boolean {
  return error instanceof Refusal && error.reply.startsWith(`${code} `);
}

/** A refusal that the operator can end. Its message says how. */
export class SetupRefusal extends Refusal {
  readonly problem: string;

  constructor(problem: string, wayOut: string, reply = '') {
    super(`${problem}. ${wayOut}`, reply);
    this.problem = problem;
  }
}

/** The ACL forbids the command, or it was renamed away, as managed services do. */
export class Denial extends SetupRefusal {}

/** The error for a reply of `node` to `command`. */
export function replyError(node: string, command: string, reply: string): Error {
  if (REFUSAL.test(reply)) return new Refusal(`${node}: ${reply}`, reply);
  if (!DENIAL.test(reply)) return new Error(`${node}: ${command} failed with ${reply}`);
  const wayOut = reply.startsWith('NOPERM')
    ? "Allow it in the user's ACL"
    : 'Remove its rename-command, or use a service that has it';
  return new Denial(`${node} does not allow ${command} (${reply})`, wayOut, reply);
}

/** For a failure that came before the command was sent. */
export function asRefusal(error: unknown): Refusal {
  return error instanceof SetupRefusal ? error : new Refusal((error as Error).message);
}
