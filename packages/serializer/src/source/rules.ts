import type { Node } from 'estree';
import { unsupported } from './parse.js';
import type { Outside } from './scope.js';
import { walk } from './tree.js';

export const NO_ASYNC =
  'An async function cannot be sent: visitors are synchronous. Await what you need first, and ' +
  'pass the result as a capture.';

const NEVER_CAPTURED = new Map([
  ['eval', 'The function uses eval, which cannot be sent. Write the code out.'],
  [
    'super',
    'The function uses `super`, which belongs to the class or object around it and cannot ' +
      'travel alone. Capture the whole class, or call a plain function.',
  ],
  [
    'arguments',
    'The arrow function uses the `arguments` of the function around it. Copy what it needs to ' +
      'a variable, and declare that as a capture.',
  ],
  ['new.target', 'The function uses the `new.target` of the function around it.'],
]);

/** Refuses what no function may hold, whatever its captures. */
export function checkRules(tree: Node, outside: ReadonlyMap<Node, Outside>): void {
  walk(tree, (node) => {
    const isAsync = ('async' in node && node.async) || ('await' in node && node.await);
    if (isAsync || node.type === 'AwaitExpression') throw unsupported(NO_ASYNC);

    const name = outside.get(node)?.name ?? '';
    if (node.type === 'ImportExpression' || name === '__vite_ssr_dynamic_import__') {
      throw unsupported(
        'The function uses import(), and a visitor can load no module. Import at the top of the ' +
          'file, and declare what it needs as a capture.',
      );
    }
    const isImportMeta = node.type === 'MetaProperty' && node.meta.name === 'import';
    if (isImportMeta || name === '__vite_ssr_import_meta__') {
      throw unsupported(
        'The function uses import.meta, which belongs to its module. Copy what it needs to a ' +
          'variable, and declare that as a capture.',
      );
    }
    const message = NEVER_CAPTURED.get(name);
    if (message !== undefined) throw unsupported(message);
  });
}
