import { type Code, findZoneUse, validateCode } from '@sojourn/serializer/internal';
import { compileProgram } from '../interpreter/compile/program.js';
import { type FieldName, findFieldUse } from '../interpreter/field-use.js';
import { findCertainImpurity, type Impurity } from '../interpreter/impurity.js';
import { findLostChanges, type LostChanges } from '../interpreter/lost-changes.js';
import {
  callsByComputedName,
  changesItsArgument,
  dropsFields,
  mayChangeObjects,
  returnsItsChange,
  setsVariable,
} from '../interpreter/mutation.js';
import { findPredicates, type Predicate } from '../interpreter/predicates.js';
import type { Program } from '../interpreter/tree.js';
import type { UpdaterTraits } from '../sandbox/update-result.js';

export interface CodeText {
  readonly source: string;
  readonly names: readonly string[];
  /** What the client says that it is. */
  readonly id?: string;
}

export interface Analysis extends Code, LostChanges {
  readonly program: Program;
  readonly fieldUse: readonly FieldName[] | undefined;
  /** Of the second argument, for a comparator. */
  readonly secondFieldUse: readonly FieldName[] | undefined;
  readonly asUpdater: UpdaterTraits;
  /** With false, whatever the interpreter does with it is the same in every time zone, or language. */
  readonly mayUse: { readonly timeZone: boolean; readonly language: boolean };
  readonly mayChangeObjects: boolean;
  readonly setsVariable: boolean;
  readonly predicates: readonly Predicate[] | undefined;
  readonly impurity: Impurity | undefined;
}

/** Validates and compiles code. Its cost grows with the length of the source, to about a second. */
export function analyze(text: CodeText): Analysis {
  const { tree, ...code } = validateCode(text);
  const program = compileProgram(tree, code.source, code.names);
  const isArrow = tree.type === 'ArrowFunctionExpression';
  const hasComputedCall = callsByComputedName(program);
  return {
    ...code,
    mayUse: {
      timeZone: hasComputedCall || findZoneUse(tree) !== undefined,
      language: hasComputedCall || code.source.includes('localeCompare'),
    },
    program,
    fieldUse: findFieldUse(program),
    secondFieldUse: findFieldUse(program, 1),
    asUpdater: {
      returnsItsChange: returnsItsChange(program, isArrow),
      changesItsArgument: changesItsArgument(program),
      dropsFields: dropsFields(program),
    },
    setsVariable: setsVariable(program),
    mayChangeObjects: mayChangeObjects(program),
    ...findLostChanges(program),
    predicates: findPredicates(program),
    impurity: findCertainImpurity(program),
  };
}
