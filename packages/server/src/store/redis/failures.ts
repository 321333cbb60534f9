import { reasonOf } from '../../base/errors.js';
import { damaged, unavailable } from '../failures.js';
import { Refusal } from './refusal.js';

export function isDamageRefusal(error: unknown): boolean {
  return error instanceof Refusal && /^(DAMAGED|WRONGTYPE)/.test(error.reply);
}

export function storeError(error: unknown): Error {
  if (!isDamageRefusal(error)) return unavailable(error);
  const what = reasonOf(error)
    .replace('DAMAGED ', '')
    .replace(/ script: .*/, '');
  return damaged(what, "Delete the rest of the map's keys, and restore it from a backup.");
}

export async function orStoreError<Result>(pending: Promise<Result>): Promise<Result> {
  try {
    return await pending;
  } catch (error) {
    throw storeError(error);
  }
}
