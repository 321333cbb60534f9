import { unreachable } from '../../base/invariant.js';
import { giveUp, spend } from '../budget.js';
import { defineField, getProperty, setProperty, spreadNamesOf } from '../properties.js';
import type { Pattern } from '../tree.js';
import { type Fields, itemsOf, iteratorOf, Sequence } from '../values.js';
import { linkExpression, linkKey } from './expressions.js';
import { type Assign, variableWriter } from './frame.js';

type PatternOf<Kind> = Extract<Pattern, { kind: Kind }>;

/** `declares`: its variables get their first value here. */
export function linkPattern(node: Pattern, declares: boolean): Assign {
  switch (node.kind) {
    case 'variable':
      return variableWriter(node, declares);
    case 'member': {
      const [object, key] = [linkExpression(node.object), linkKey(node.key)];
      return (frame, value) => setProperty(object(frame), key(frame), value);
    }
    case 'default': {
      const [store, fallback] = [linkPattern(node.target, declares), linkExpression(node.fallback)];
      return (frame, value) => store(frame, value === undefined ? fallback(frame) : value);
    }
    case 'objectPattern':
      return linkObjectPattern(node, declares);
    case 'arrayPattern':
      return linkArrayPattern(node, declares);
    case 'unsupported':
      return () => giveUp('operation');
    default:
      return unreachable(node);
  }
}

function linkObjectPattern(node: PatternOf<'objectPattern'>, declares: boolean): Assign {
  const fields = node.fields.map(({ key, target }) => {
    return { keyOf: linkKey(key), store: linkPattern(target, declares) };
  });
  const storeRest = node.rest && linkPattern(node.rest, declares);
  return (frame, source) => {
    if (source === null || source === undefined) giveUp('operation');
    const taken = storeRest && new Set<string>();
    for (const { keyOf, store } of fields) {
      const key = keyOf(frame);
      taken?.add(`${key}`);
      store(frame, getProperty(source, key));
    }
    if (storeRest === null) return;
    spend(10 * (1 + fields.length));
    const rest: Fields = {};
    for (const name of spreadNamesOf(source)) {
      if (!taken?.has(name)) defineField(rest, name, (source as Fields)[name]);
    }
    storeRest(frame, rest);
  };
}

function linkArrayPattern(node: PatternOf<'arrayPattern'>, declares: boolean): Assign {
  const stores = node.items.map((item) => item && linkPattern(item, declares));
  const storeRest = node.rest && linkPattern(node.rest, declares);
  return (frame, source) => {
    const iterator = iteratorOf(source);
    let isDone = false;
    try {
      for (const store of stores) {
        const step: IteratorResult<unknown> | undefined = isDone ? undefined : iterator.next();
        isDone = step?.done ?? true;
        store?.(frame, step?.value);
      }
      storeRest?.(frame, isDone ? [] : itemsOf(new Sequence(iterator)));
    } finally {
      iterator.return?.();
    }
  };
}
