import { compileFunction } from 'node:vm';
import { closure, SojournError } from '@sojourn/serializer';
import { quote } from '../base/escape.js';
import type { ClientOptions } from './connection.js';
import { CommandError, LineError } from './failure.js';
import { parseJson } from './input/json.js';

export interface VisitorOptions extends ClientOptions {
  capture?: string[];
}

/** Text has no types. The server checks what such a function returns. */
export type TextFunction = (...parameters: unknown[]) => never;

/** Parses the JSON that was given to `flag`. */
export function jsonArgument(text: string, flag: string, advice = ''): unknown {
  try {
    return parseJson(text);
  } catch (error) {
    if (!(error instanceof LineError)) throw error;
    throw new CommandError(`${flag} ${quote(text)}: ${error.reason}${advice}`);
  }
}

function capturesOf(settings: string[]): Record<string, unknown> {
  const captures = new Map<string, unknown>();
  for (const setting of settings) {
    const [, name, json = ''] =
      /^([\p{ID_Start}$_][\p{ID_Continue}$]*)=(.*)$/su.exec(setting) ?? [];
    if (!name) throw new CommandError(`--capture ${quote(setting)} must be name=JSON.`);
    if (captures.has(name)) throw new CommandError(`--capture ${name} is given twice.`);
    const advice = ` Text is written as --capture '${name}="text"'.`;
    captures.set(name, jsonArgument(json, `--capture ${name}`, advice));
  }
  return Object.fromEntries(captures);
}

function evaluate(text: string, flag: string): TextFunction {
  let reason = '';
  try {
    const value: unknown = compileFunction(`'use strict'; return (${text}\n);`)();
    if (typeof value === 'function') return value as TextFunction;
  } catch (error) {
    reason = ` (${error})`;
  }
  throw new CommandError(
    `${flag} ${quote(text)} is not a function${reason}. Write one such as 'u => u.name'.`,
  );
}

/** Makes closures of the functions on a command line, with the values of its `--capture` flags. */
export class Functions {
  readonly #captures: Record<string, unknown>;

  constructor(options: VisitorOptions) {
    this.#captures = capturesOf(options.capture ?? []);
  }

  from(text: string, flag: string): TextFunction {
    return this.close(evaluate(text, flag));
  }

  /** A function of two parameters is the comparison. One of fewer gives what to compare. */
  comparison(text: string, flag: string, sign: 1 | -1): (a: unknown, b: unknown) => number {
    const fn = evaluate(text, flag);
    const given: (...elements: unknown[]) => number = this.close(fn);
    if (fn.length >= 2) {
      return sign > 0 ? given : closure((a: unknown, b: unknown) => given(b, a), { given });
    }
    return closure(
      (a: unknown, b: unknown) => {
        const x = given(a);
        const y = given(b);
        // What has no order comes last, or it would disorder its neighbours.
        const xLast = x == null || Number.isNaN(x);
        const yLast = y == null || Number.isNaN(y);
        if (xLast || yLast) return Number(xLast) - Number(yLast);
        return x < y ? -sign : x > y ? sign : 0;
      },
      { given, sign },
    );
  }

  close(fn: TextFunction, advice = ''): TextFunction {
    try {
      return closure(fn, this.#captures);
    } catch (error) {
      if (!(error instanceof SojournError) || error.code !== 'UNDECLARED_CAPTURE') throw error;
      // After its first sentence, the message says what a program should do.
      const [cause] = error.message.split(/(?<=\.) /);
      throw new SojournError(
        error.code,
        `${cause} Declare a variable with --capture name=JSON. ${advice}`.trim(),
      );
    }
  }
}
