// Whether what an updater returns may replace the value. The interpreter and the guest both ask here.
import type { UpdaterTraits } from '../model/visitor.js';

/**
 * Why `returned` may not replace `value`, which the updater may have changed. Undefined if it may. It
 * uses no outside variable, so that a dry run can send it as a capture.
 */
export function slipOf(
  traits: UpdaterTraits,
  value: unknown,
  returned: unknown,
  hasChanged: () => boolean,
): string | undefined {
  const isObject = (each: unknown): each is object => Object(each) === each;
  const kindOf = (each: unknown): string => Object.prototype.toString.call(each).slice(8, -1);
  // An instance of a class is stored as a record too.
  const isRecord = (each: unknown): boolean => kindOf(each) === 'Object';
  const describe = (each: unknown): string =>
    ({ Null: 'null', Array: 'an array', Object: 'a record' })[kindOf(each)] ??
    `a ${isObject(each) ? kindOf(each) : typeof each}`;
  if (returned === undefined || returned === value || !isObject(value)) return undefined;
  const isOwnItem = (): boolean =>
    kindOf(returned) !== kindOf(value) && [...(value as Set<unknown>).values()].includes(returned);
  const changesKind = isRecord(value)
    ? !isRecord(returned)
    : ['Array', 'Map', 'Set'].includes(kindOf(value)) && (!isObject(returned) || isOwnItem());
  const lacksFields = (): boolean =>
    isRecord(value) &&
    !traits.dropsFields &&
    Object.keys(value).some((name) => !Object.hasOwn(returned as object, name));
  const mayBeResult = changesKind || !isObject(returned) || lacksFields();
  if (traits.returnsItsChange || (mayBeResult && (traits.changesItsArgument || hasChanged()))) {
    return (
      `The function changed its object and returned ${isRecord(returned) ? 'another object' : describe(returned)}, ` +
      'which would replace the whole value. Use braces and return nothing, as in ' +
      '(u) => { u.n++; }, and use { returning } to get a result.'
    );
  }
  if (!changesKind) return undefined;
  return (
    `The function returned ${describe(returned)}, which would replace ${describe(value)}. Return the ` +
    'whole next value, or nothing to keep it. To store another kind of value use set, and to ' +
    'remove the entry use delete.'
  );
}
