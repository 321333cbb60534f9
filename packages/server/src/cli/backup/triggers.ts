import type { Client } from '@sojourn/client';
import { putTrigger } from '@sojourn/client/internal';
import { validateCode } from '@sojourn/serializer/internal';
import { quote } from '../../base/escape.js';
import { CommandError } from '../failure.js';
import type { Tally } from './tally.js';

/** Each takes the place of any trigger of its name. A trial only tells whether the server would take them. */
export async function restoreTriggers(
  db: Client,
  { triggers }: Tally,
  isTrial: boolean,
): Promise<void> {
  for (const { codes, captures, ...definition } of triggers) {
    const trigger = { codes: codes.map(validateCode), captures };
    await putTrigger(db, { ...definition, trigger }, isTrial).catch((cause) => {
      const which = `the trigger ${quote(definition.name)} of the map ${quote(definition.map)}`;
      throw new CommandError(`The server does not take ${which}.`, undefined, { cause });
    });
  }
}
