// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these strings are source text.
import fc from 'fast-check';

/** The captures of every generated function, as source, so that both sides can evaluate it. */
export const CAPTURES =
  "{ min: 3, text: '<!-- a -->', list: [1, [2], 3], config: { a: { b: 7 } }, twice: (x) => [x, x] }";

const fill = (templates, ...parts) =>
  fc
    .tuple(fc.constantFrom(...templates), ...parts)
    .map(([template, ...texts]) => template.replace(/@(\d)/g, (_, at) => texts[at]));

const ATOMS = [
  ...['u', 'u.n', 'u.s', 'u.o', 'a', 'b', 'min', 'text', 'list', 'config', 'config.a'],
  ...['0', '1.50', '0x10', '1e21', 'null', 'undefined', 'true', '"it\'s"', "'\\ud83d'", '"\\\\"'],
  ...["'import(x)'", "'eval (1)'", "'-->'", '/<!--/.source', '/[/]"/g.flags', "'use strict'"],
];
const OPERATORS = '+ - * / % ** < >= == !== & | ^ << >>> && || ??'.split(' ');

// Operands are always in parentheses, so it is the printer that must know which are needed.
const EXPRESSIONS = [
  ...OPERATORS.map((operator) => `(@0) ${operator} (@1)`),
  ...['-', '+', '!', '~', 'typeof', 'void'].map((operator) => `${operator} (@0)`),
  ...['(@0) ? (@1) : (@2)', '(@0), (@1)', 'a = (@0)', 'b ??= (@0)', 'a--', '--b', '(a--) > (@0)'],
  ...[
    '(@0)?.a',
    '((@0)?.a).b',
    '(@0)?.[@1]',
    '(@0).length',
    "'a' in (@0)",
    'twice(@0)',
    'Array.of((@0), (@1))',
  ],
  ...['[(@0), ...list]', '{ a: (@0), "b": (@1), min }', '{ ...(@0), [(@1)]: 1 }', '[a, b] = list'],
  ...['(() => (@0))()', '(() => ({ a } = config))()', '((min) => (@0))(@1, 2)', '{ a: b } = (@0)'],
  ...['((text = (@0)) => text)()', '(function (list) { return (@0); })(5)', '(twice?.(@0))[0]'],
  ...['`<\\`$\\{${@0}-->`', 'String.raw`\\n<!--${@0}`', 'new (class { f = (@0) })().f'],
  ...[
    '[...(function* () { yield (@0); yield* list; })()]',
    '({ import() { return (@0); } }).import()',
  ],
  ...['new (config?.a.constructor)(@0)', 'Math.max((@0), 1)', '((Math) => Math)((@0))'],
];
const STATEMENTS = [
  ...[
    'a = (@0);',
    '(@0);',
    'if (@0) @1',
    'if (@0) { @1 } else @2',
    'if (@0) { if (a) @1 } else @2',
  ],
  ...['for (const min of list) @1', 'for (let i = ("a" in config) ? 0 : 1; i < 2; i++) @1'],
  ...['{ const text = 1; @1 }', 'try { @1 } catch { b = 0; }', 'do @1 while (false);', ';'],
  ...['switch (@0) { case 1: @1 break; default: @2 }', 'if (@0) return [a, b];'],
];

const { expression, statement } = fc.letrec((tie) => ({
  expression: fc.oneof({ maxDepth: 3, depthIdentifier: 'expression' }, fc.constantFrom(...ATOMS), {
    weight: 3,
    arbitrary: fill(EXPRESSIONS, ...Array(3).fill(tie('expression'))),
  }),
  statement: fc.oneof(
    { maxDepth: 2, depthIdentifier: 'statement' },
    fill(['b = [b, (@0)];'], tie('expression')),
    {
      weight: 2,
      arbitrary: fill(STATEMENTS, tie('expression'), tie('statement'), tie('statement')),
    },
  ),
}));

/** The source of a function of `u` that returns its result, or the name of what it threw. */
export const anyProgram = fill(
  ['(u) => { let a = 1, b; try { @0 return [(@1), a, b]; } catch (e) { return e.name; } }'],
  statement,
  expression,
);

export const ARGUMENT = { n: 2, s: 'x', o: { a: { b: 1 } } };
