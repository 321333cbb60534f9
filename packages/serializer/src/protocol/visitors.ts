import type { Stage, Terminal } from './messages.js';

/** The same stage, with its visitor in another form. */
export function convertStage<From, To>(stage: Stage<From>, convert: (from: From) => To): Stage<To> {
  switch (stage[0]) {
    case 'distinct':
      return [stage[0]];
    case 'skip':
    case 'limit':
      return [stage[0], stage[1]];
    case 'group':
      return [stage[0], convert(stage[1]), convert(stage[2]), stage[3]];
    default:
      return [stage[0], convert(stage[1])];
  }
}

/** The same terminal, with its visitors in another form. */
export function convertTerminal<From, To>(
  terminal: Terminal<From>,
  convert: (from: From) => To,
): Terminal<To> {
  switch (terminal[0]) {
    case 'toArray':
    case 'first':
    case 'count':
    case 'entries':
    case 'explain':
    case 'page':
    case 'keys':
      return terminal;
    case 'reduce':
      return [terminal[0], convert(terminal[1]), terminal[2]];
    case 'groupReduce':
      return [terminal[0], convert(terminal[1]), convert(terminal[2]), terminal[3]];
    default:
      return [terminal[0], convert(terminal[1])];
  }
}
