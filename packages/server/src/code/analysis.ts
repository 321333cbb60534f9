import { type Code, findZoneUse, validateCode } from '@sojourn/serializer/internal';
import { findCertainImpurity, type Impurity } from '../analysis/impurity.js';
import { findLostChanges, type LostChanges } from '../analysis/lost-changes.js';
import {
  callsByComputedName,
  changesItsArgument,
  dropsFields,
  mayChangeObjects,
  returnsItsChange,
  setsVariable,
} from '../analysis/mutation.js';
import { compileProgram } from '../interpreter/compile/program.js';
import type { CompiledCode } from '../interpreter/compiled-code.js';
import { findFieldUse } from '../interpreter/field-use.js';
import type { CodeText } from '../model/visitor.js';

export interface Analysis extends Code, Omit<CompiledCode, keyof Code | 'serial'>, LostChanges {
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
    impurity: findCertainImpurity(program),
  };
}
