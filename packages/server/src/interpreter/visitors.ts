// Joins a visitor's code and its captures into something to call.
import {
  EXTENDED_VERSION,
  type Linker,
  type Locale,
  manifestOf,
  SERVER_LOCALE,
  versionOfCaptures,
} from '@sojourn/serializer/internal';
import { giveUp, spend } from './budget.js';
import { FUNCTIONS } from './built-ins/globals.js';
import type { CompiledCode, CompiledVisitor } from './compiled-code.js';
import { BoundedDecoder } from './decoder.js';
import { Frame } from './evaluate/frame.js';
import { Lambda, type LinkedFunction, linkFunction } from './evaluate/functions.js';
import type { Program } from './tree.js';
import { Opaque } from './values.js';

const linkedFunctions = new WeakMap<Program, LinkedFunction>();
const LINK_STEPS = 10;
const NO_CAPTURES = new Frame([], undefined);

/** What it has that only the sandbox can run, if anything. */
export function obstacleOf({
  codes,
  captures,
}: {
  readonly codes: readonly { readonly program: Program }[];
  readonly captures: Uint8Array | null;
}): string | undefined {
  for (const { program } of codes) if (program.obstacle !== undefined) return program.obstacle;
  // The version decides, since the decoder enforces that. The manifest is only the client's word.
  if (versionOfCaptures(captures) !== EXTENDED_VERSION) return undefined;
  return manifestOf(captures).hasGuards
    ? 'a captured instance whose methods do not travel'
    : 'a library among its captures';
}

/** Whether the interpreter has all that its code names. A run may still give up on the data. */
export function isInterpretable(visitor: CompiledVisitor): boolean {
  return obstacleOf(visitor) === undefined;
}

function linked({ program }: CompiledCode): LinkedFunction {
  let code = linkedFunctions.get(program);
  if (code === undefined) {
    const root = program.root.kind === 'function' ? program.root : giveUp('value');
    code = linkFunction(root);
    linkedFunctions.set(program, code);
    // Afterwards, so that the next run of a visitor with many long helpers gets further.
    spend(LINK_STEPS * root.weight);
  }
  return code;
}

const RUNNING: Linker<CompiledCode> = {
  closure: ({ codes, captures }) => {
    spend(100);
    return bind({ codes, captures });
  },
  helper(code) {
    const frame = new Frame([], undefined);
    return {
      value: new Lambda(linked(code), frame),
      bind: (captures) => void frame.slots.push(...captures),
    };
  },
  builtIn: (path) => FUNCTIONS.get(path) ?? giveUp('value'),
  library: () => giveUp('value'),
  adopt: () => giveUp('value'),
  partial: () => giveUp('value'),
  converted: () => giveUp('value'),
};

/** Stands for a library's export in a function that is described, and never run. */
export class NamedExport extends Opaque {
  readonly literal: string;

  constructor(library: string, name: string | null) {
    super();
    this.literal = `library ${JSON.stringify([library, name])}`;
  }
}

export const DESCRIBING: Linker<CompiledCode> = {
  ...RUNNING,
  closure: (parts) => {
    spend(100);
    return bind(parts, DESCRIBING);
  },
  library: ({ library, name }) => new NamedExport(library, name),
};

/** The interpreter knows only the server's locale. */
function needsLocale({ mayUse }: CompiledCode, { timeZone, language }: Locale): boolean {
  return (
    (mayUse.timeZone && timeZone !== SERVER_LOCALE.timeZone) ||
    (mayUse.language && language !== SERVER_LOCALE.language)
  );
}

/** A new function with new captures, which are in the slots of its `outer` frame. */
export function bind(
  {
    codes,
    captures,
    locale,
  }: Pick<CompiledVisitor, 'codes' | 'captures'> & { locale?: Locale | null },
  linker = RUNNING,
): Lambda {
  if (locale && codes.some((each) => needsLocale(each, locale))) giveUp('operation');
  const code = codes[0] as CompiledCode;
  if (captures === null)
    return code.names.length > 0 ? giveUp('value') : new Lambda(linked(code), NO_CAPTURES);
  return new Lambda(
    linked(code),
    new Frame(new BoundedDecoder(captures, codes, linker).all(), undefined),
  );
}
