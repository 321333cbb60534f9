import type { RedisReply } from './connection.js';
import { homeKeyspace } from './layout.js';
import type { Primary } from './primary.js';
import { Refusal } from './refusal.js';
import type { Router } from './router.js';

const SLOTS_TRIED = 3;

/**
 * Runs a script that tests a node and touches no data. It still declares a key of that node,
 * since proxies route by key, and some refuse a script that has none.
 */
export async function probe(
  router: Router,
  primary: Primary,
  prefix: string,
  { source, method }: { source: string; method: 'send' | 'write' },
): Promise<RedisReply> {
  // The node's last slot can move away meanwhile, and then there is nothing to test.
  for (let name = 0, tried = 0; router.hasSlots(primary); name++) {
    while (router.ownerOf(homeKeyspace(prefix, `${name}`).slot) !== primary) name++;
    const key = `${homeKeyspace(prefix, `${name}`).base}absent`;
    try {
      return await primary[method](['eval', source, 1, key]);
    } catch (error) {
      // A slot that is being moved says nothing of the node.
      const isRedirect = error instanceof Refusal && /^(ASK|MOVED) /.test(error.reply);
      if (!isRedirect || ++tried === SLOTS_TRIED) throw error;
    }
  }
  return null;
}
