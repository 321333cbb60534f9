import type { SandboxCode, Visitor } from '../model/visitor.js';
import type { FieldName } from './field-use.js';
import type { Program } from './tree.js';

/** Validated code, with what the interpreter needs to run it. */
export interface CompiledCode extends SandboxCode {
  readonly program: Program;
  readonly fieldUse: readonly FieldName[] | undefined;
  /** Of the second argument, for a comparator. */
  readonly secondFieldUse: readonly FieldName[] | undefined;
  /** With false, whatever the interpreter does with it is the same in every time zone, or language. */
  readonly mayUse: { readonly timeZone: boolean; readonly language: boolean };
}

export type CompiledVisitor = Visitor<CompiledCode>;
