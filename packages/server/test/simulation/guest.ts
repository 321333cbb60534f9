import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import vm from 'node:vm';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';

const SES = join(dirname(createRequire(import.meta.url).resolve('ses')), 'ses.umd.min.js');
const GUEST = new URL('../../dist/sandbox/guest.bundle.js', import.meta.url);

let random = (_bound: number) => 1;
let clock = 0;
let onFetch = () => 0;

/** The real guest, in this process and on a clock that the seed drives. */
const context = vm.createContext(vm.constants.DONT_CONTEXTIFY);
vm.runInContext(
  '(now) => { Date.now = () => now(); }',
  context,
)(() => (random(8) ? clock : ++clock));
for (const path of [SES, GUEST]) vm.runInContext(readFileSync(path, 'utf8'), context);
const guest = vm.runInContext('guest', context);
guest.start(JSON.stringify(DEFAULT_LIMITS), () => onFetch());

/** A fetch cannot block here, so the exchange starts over with each answer that it has had. */
async function exchange(message: Uint8Array, options) {
  const answers: Uint8Array[] = [];
  for (;;) {
    const unread = [...answers];
    let request: Uint8Array | undefined;
    onFetch = () => {
      const answer = unread.shift();
      if (answer !== undefined) guest.inbox(answer.length).set(answer);
      else request ??= new Uint8Array(guest.fetchRequest());
      if (request !== undefined) throw new Error('It must wait.');
      return 0;
    };
    guest.inbox(message.length).set(message);
    guest.receive();
    guest.run();
    const reply = new Uint8Array(guest.reply());
    if (request === undefined) return reply;
    answers.push(await options.onFetch(request));
  }
}

/** Stands in for starting a sandbox process. Now and then one dies. */
export function simulatedProcesses(seeded: (bound: number) => number) {
  random = seeded;
  return () => ({
    ready: Promise.resolve(undefined),
    exited: Promise.resolve(),
    alive: true,
    async exchange(message: Uint8Array, options) {
      await new Promise((resolve) => setTimeout(resolve, random(2)));
      if (random(25) > 0) return exchange(message, options);
      this.alive = false;
      // Work that outruns a slice runs again. Past its whole limit, it would rightly fail.
      const isSlice = options.onFetch === undefined && options.hardMs < DEFAULT_LIMITS.callMs;
      return isSlice && random(2) ? 'time' : 'lost';
    },
    growth: async () => 0,
    kill() {},
  });
}
