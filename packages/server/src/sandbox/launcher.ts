import vm from 'node:vm';
import { SojournError } from '@sojourn/serializer';
import type { Logger } from 'pino';
import type { Confine } from '../base/options.js';
import { confinedBy, findBubblewrap } from './bubblewrap.js';
import { type Launch, launchUnconfined } from './launch.js';
import { type Spawn, spawnBy } from './process.js';
import type { Sandbox } from './sandbox.js';

/** Why the sandbox is not confined. */
interface Obstacle {
  readonly cause: string;
  readonly remedy: string;
  /** Bubblewrap is installed, so the operator has reason to think that it is at work. */
  readonly isUnexpected?: true;
}

const TURNED_OFF: Obstacle = { cause: 'confine is off', remedy: 'Use --confine auto' };
const NOT_LINUX: Obstacle = { cause: 'that takes Linux', remedy: 'Run the server on Linux' };
const NOT_INSTALLED: Obstacle = {
  cause: 'bubblewrap (bwrap) is not on the PATH',
  remedy: 'Install the bubblewrap package',
};

function failedWith(complaint: string): Obstacle {
  return {
    cause: `Node did not start under bubblewrap (${complaint.trim().replace(/\s*\n\s*/g, '; ')})`,
    remedy:
      "Let bubblewrap create user namespaces, which a container's profile or AppArmor may deny",
    isUnexpected: true,
  };
}

/** Without this constant a context's global wraps an object of the worker, which is a way out. */
function requireBareContexts(): void {
  if (vm.constants !== undefined && 'DONT_CONTEXTIFY' in vm.constants) return;
  throw new SojournError(
    'INVALID_ARGUMENT',
    `The sandbox is not safe on Node ${process.versions.node}, which lacks vm.constants.DONT_CONTEXTIFY. ` +
      'Use Node 22.8 or later, or Node 20 from 20.18.',
  );
}

/**
 * Decides how a server's sandbox processes are started: confined or not. The first process is the
 * probe. The choice then stands, so a confined server never starts an unconfined process.
 */
export class Launcher {
  readonly spawn: Spawn = spawnBy((program) => this.#launch(program));
  readonly #mode: Confine;
  /** Undefined if the sandbox is confined. */
  #obstacle: Obstacle | undefined;
  #launch: Launch = launchUnconfined;

  /** Throws if this Node cannot run the sandbox safely. */
  constructor(mode: Confine) {
    requireBareContexts();
    this.#mode = mode;
  }

  /** Starts the first process. Resolves to why the server must not start, if it must not. */
  async start(sandbox: Sandbox): Promise<string | undefined> {
    const obstacle = await this.#startConfined(sandbox);
    this.#obstacle = obstacle;
    if (obstacle === undefined) return undefined;
    const { cause, remedy } = obstacle;
    if (this.#mode === 'require') {
      return (
        `Confinement is required, but the sandbox cannot be confined: ${cause}. ` +
        `${remedy}, or use --confine auto (confine: 'auto') to run without it.`
      );
    }
    this.#launch = launchUnconfined;
    const trouble = await sandbox.start();
    return trouble === undefined ? undefined : `The sandbox did not start: ${trouble}`;
  }

  /** Once the server has started, so that a start that fails says only why. */
  report(log: Logger): void {
    if (this.#obstacle === undefined) {
      const message = 'The sandbox is confined: no network, no other files, no other processes.';
      log.info({ confinement: 'bubblewrap' }, message);
      return;
    }
    const { cause, remedy, isUnexpected } = this.#obstacle;
    const message = `The sandbox is not confined: ${cause}. ${remedy}.`;
    log[isUnexpected ? 'warn' : 'info']({ confinement: 'none' }, message);
  }

  async #startConfined(sandbox: Sandbox): Promise<Obstacle | undefined> {
    if (this.#mode === 'off') return TURNED_OFF;
    if (process.platform !== 'linux') return NOT_LINUX;
    const bwrap = findBubblewrap();
    if (bwrap === undefined) return NOT_INSTALLED;
    try {
      this.#launch = await confinedBy(bwrap);
      const trouble = await sandbox.start();
      return trouble === undefined ? undefined : failedWith(trouble);
    } catch (error) {
      return failedWith((error as Error).message);
    }
  }
}
