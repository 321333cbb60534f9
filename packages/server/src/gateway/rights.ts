import { SojournError } from '@sojourn/serializer';
import { type Request, Up } from '@sojourn/serializer/protocol';
import type { Grant } from '../base/options.js';
import { isOpenToPrefix } from '../base/system-maps.js';
import type { CheckedVisitor } from '../code/registry.js';
import { obstacleOf } from '../interpreter/visitors.js';
import type { SignIn } from '../rules/sign-in.js';

/** Every token has `manage`, and no signed-in user. */
export type Right = 'read' | 'write' | 'manage';

export const EVERYTHING: readonly Grant[] = [{ prefix: '', read: true, write: true, run: true }];

/**
 * What each request needs on each of its maps. One that brings a function, or a value that holds a
 * closure, needs `run` as well. `Maps`, and a `Dump` of all, show only the maps that may be read.
 */
export const RIGHTS: Readonly<Record<Request[0], readonly Right[]>> = {
  [Up.Maps]: ['read'],
  [Up.Get]: ['read'],
  [Up.GetMany]: ['read'],
  [Up.Has]: ['read'],
  [Up.Ttl]: ['read'],
  [Up.Indexes]: ['manage', 'read'],
  [Up.Triggers]: ['manage', 'read'],
  [Up.SetTrigger]: ['manage', 'read', 'write'],
  [Up.DropTrigger]: ['manage', 'read', 'write'],
  [Up.TryEntries]: ['manage', 'read', 'write'],
  [Up.Size]: ['read'],
  [Up.ApplyToKey]: ['read'],
  [Up.ApplyTo]: ['read'],
  [Up.Query]: ['read'],
  [Up.Stream]: ['read'],
  [Up.Subscribe]: ['read'],
  [Up.Watch]: ['read'],
  [Up.View]: ['read'],
  [Up.CatchUp]: [],
  [Up.Dump]: ['manage', 'read'],
  [Up.Set]: ['write'],
  [Up.SetMany]: ['write'],
  [Up.SetIfAbsent]: ['write'],
  [Up.SetKeepingTtl]: ['write'],
  [Up.Expire]: ['write'],
  [Up.DropIndex]: ['manage', 'write'],
  [Up.Delete]: ['write'],
  [Up.Clear]: ['manage', 'write'],
  [Up.UpdateKey]: ['read', 'write'],
  [Up.ChangeEach]: ['read', 'write'],
  [Up.CreateIndex]: ['manage', 'read', 'write'],
  [Up.Update]: ['read', 'write'],
};

/** What one connection may ask for. Each `demand` throws `FORBIDDEN` if it may not. */
export interface Rights {
  /** Checking code costs time, and may record it, so only those who can run some may define any. */
  readonly runsCode: boolean;
  mayRead(map: string): boolean;
  /** `maps` are all those of the request. */
  demand(map: string, right: Right, maps?: readonly string[]): void;
  /** Before its code is looked up. */
  demandRun(maps: readonly string[]): void;
  demandCode(visitor: CheckedVisitor): void;
  /** Other people's visitors may call it. */
  demandStoredCode(maps: readonly string[]): void;
}

function forbidden(message: string): SojournError {
  return new SojournError('FORBIDDEN', message);
}

export class TokenRights implements Rights {
  readonly runsCode: boolean;
  readonly #grants: readonly Grant[];

  constructor(grants: readonly Grant[]) {
    this.#grants = grants;
    this.runsCode = grants.some(({ run }) => run);
  }

  mayRead(map: string): boolean {
    return this.#has(map, 'read');
  }

  demand(map: string, right: Right | 'run'): void {
    if (this.#grants === EVERYTHING || right === 'manage' || this.#has(map, right)) return;
    throw forbidden(
      `This token has no "${right}" grant for the map ${JSON.stringify(map)}. ` +
        "Add one to the token in the server's configuration.",
    );
  }

  demandRun(maps: readonly string[]): void {
    for (const map of maps) this.demand(map, 'run');
  }

  demandCode(): void {}

  demandStoredCode(maps: readonly string[]): void {
    this.demandRun(maps);
  }

  #has(map: string, right: 'read' | 'write' | 'run'): boolean {
    return this.#grants.some((grant) => {
      const { prefix } = grant;
      if (!grant[right] || prefix === undefined) return grant[right] && grant.map === map;
      return prefix === '' || (map.startsWith(prefix) && isOpenToPrefix(map, prefix));
    });
  }
}

/** Whether a map has a rule at all. What the rule says of each entry is for the engine to ask. */
export class UserRights implements Rights {
  readonly runsCode = true;
  readonly #signIn: SignIn;
  readonly #anyCode: boolean;

  constructor(signIn: SignIn, anyCode: boolean) {
    this.#signIn = signIn;
    this.#anyCode = anyCode;
  }

  mayRead(map: string): boolean {
    return this.#signIn.rules.find(map).read !== undefined;
  }

  demand(map: string, right: Right, maps: readonly string[] = []): void {
    if (right === 'manage') {
      const what =
        'A signed-in user cannot clear or export a map, or manage its indexes or triggers.';
      throw forbidden(`${what} Connect with one of the server's tokens for that.`);
    }
    // A transaction may only read some of its maps. The engine refuses any change to those.
    const mayWrite = (name: string): boolean => this.#signIn.rules.find(name).write !== undefined;
    if (right === 'read' ? this.mayRead(map) : mayWrite(map) || maps.some(mayWrite)) return;
    throw forbidden(
      `The map ${JSON.stringify(map)} has no ${right} rule, so signed-in users may not ${right} it. ` +
        "Add one to the server's rules.",
    );
  }

  demandRun(): void {}

  demandCode(visitor: CheckedVisitor): void {
    const obstacle = this.#anyCode ? undefined : obstacleOf(visitor);
    if (obstacle === undefined) return;
    const { source } = visitor.codes.find((code) => code.program.obstacle) ?? visitor.code;
    throw forbidden(
      `A signed-in user may send only plain functions, and this one has ${obstacle}. ` +
        "Do without it, put the function on the server's allowlist (--allow-code), or set auth.anyCode." +
        `\n  in: ${source.slice(0, 400)}`,
    );
  }

  demandStoredCode(): void {
    throw forbidden('A signed-in user cannot send a value that holds a closure. Send plain data.');
  }
}
