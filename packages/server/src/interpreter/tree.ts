// A function as the interpreter sees it. The tree is plain data, and holds no names of variables:
// two functions that differ only in those have equal trees.

export type Primitive = string | number | boolean | bigint | null | undefined;

export interface Variable {
  readonly kind: 'variable';
  /** Unique in its program. The captures come first, in the order of their names. */
  readonly id: number;
  /** How many frames out it is, and where in that frame. */
  readonly depth: number;
  readonly slot: number;
}

export interface Member {
  readonly kind: 'member';
  readonly object: Expression;
  readonly key: Expression;
  readonly optional: boolean;
}

export interface Spread {
  readonly kind: 'spread';
  readonly operand: Expression;
}

export interface Field {
  readonly kind: 'field';
  readonly key: Expression;
  readonly value: Expression;
}

export interface CallNode {
  readonly kind: 'call';
  readonly callee: Expression;
  readonly args: readonly (Expression | Spread)[];
  readonly optional: boolean;
}

export interface FunctionNode {
  readonly kind: 'function';
  readonly params: readonly Pattern[];
  readonly rest: Pattern | null;
  readonly frameSize: number;
  /** Of its `var`s, which start as undefined. */
  readonly hoistedSlots: readonly number[];
  /** Where a named function expression finds itself. */
  readonly selfSlot: number | null;
  readonly body: Expression | Block;
  /** Its number of nodes, which a call is charged. */
  readonly weight: number;
}

export type BinaryOperator =
  | ('===' | '!==' | '==' | '!=' | '<' | '<=' | '>' | '>=' | 'in')
  | ('+' | '-' | '*' | '/' | '%' | '**' | '&' | '|' | '^' | '<<' | '>>' | '>>>');
export type LogicalOperator = '&&' | '||' | '??';
export type UnaryOperator = '!' | '-' | '+' | '~' | 'typeof' | 'void';

interface Operation<Kind, Operator> {
  readonly kind: Kind;
  readonly operator: Operator;
  readonly left: Expression;
  readonly right: Expression;
}

export type Expression =
  | Variable
  | Member
  | CallNode
  | FunctionNode
  | Operation<'binary', BinaryOperator>
  | Operation<'logical', LogicalOperator>
  | { readonly kind: 'literal'; readonly value: Primitive }
  /** A function such as `Math.abs`. */
  | { readonly kind: 'builtIn'; readonly path: string }
  | { readonly kind: 'template'; readonly parts: readonly Expression[] }
  | { readonly kind: 'array'; readonly items: readonly (Expression | Spread)[] }
  | { readonly kind: 'object'; readonly fields: readonly (Field | Spread)[] }
  /** Where a `?.` that finds nothing skips to. */
  | { readonly kind: 'chain'; readonly operand: Expression }
  | { readonly kind: 'new'; readonly type: string; readonly args: CallNode['args'] }
  | { readonly kind: 'instanceof'; readonly operand: Expression; readonly type: string }
  | { readonly kind: 'unary'; readonly operator: UnaryOperator; readonly operand: Expression }
  | { readonly kind: 'delete'; readonly target: Member }
  | { readonly kind: 'sequence'; readonly parts: readonly Expression[] }
  | { readonly kind: 'assign'; readonly target: Pattern; readonly value: Expression }
  | {
      readonly kind: 'compoundAssign';
      readonly operator: BinaryOperator | LogicalOperator;
      readonly target: Variable | Member;
      readonly value: Expression;
    }
  | {
      readonly kind: 'increment';
      readonly by: 1 | -1;
      readonly prefix: boolean;
      readonly target: Variable | Member;
    }
  | {
      readonly kind: 'conditional';
      readonly test: Expression;
      readonly whenTrue: Expression;
      readonly whenFalse: Expression;
    }
  | Unsupported;

/** Stands for code that only the sandbox can run, so that the rest can still be analyzed. */
export interface Unsupported {
  readonly kind: 'unsupported';
  /** With `parts`, all that it is: a regular expression, a global, a call. Otherwise it hides code. */
  readonly what?: string;
  readonly parts?: readonly (Expression | Spread)[];
}

export type Pattern =
  | Variable
  | Member
  | { readonly kind: 'default'; readonly target: Pattern; readonly fallback: Expression }
  | {
      readonly kind: 'objectPattern';
      readonly fields: readonly { readonly key: Expression; readonly target: Pattern }[];
      readonly rest: Pattern | null;
    }
  | {
      readonly kind: 'arrayPattern';
      readonly items: readonly (Pattern | null)[];
      readonly rest: Pattern | null;
    }
  | Unsupported;

export interface Block {
  readonly kind: 'block';
  /** Of the variables that it declares, which have no value when it is entered. */
  readonly slots: readonly number[];
  readonly statements: readonly Statement[];
}

interface Loop {
  readonly body: Statement;
  /** Not null if each iteration needs a frame of its own, because a function may keep its variables. */
  readonly frameSize: number | null;
  /** Its number of nodes, which each iteration is charged. */
  readonly weight: number;
}

export interface ForLoop extends Loop {
  readonly kind: 'for';
  readonly start: Statement | null;
  readonly test: Expression | null;
  readonly step: Expression | null;
  /** False for `do...while`. */
  readonly testsFirst: boolean;
}

export interface EachLoop extends Loop {
  readonly kind: 'forOf' | 'forIn';
  readonly target: Pattern;
  /** Whether `target` is declared here, and not assigned. */
  readonly declares: boolean;
  /** Of the variables that it declares, which each iteration starts without. */
  readonly slots: readonly number[];
  readonly source: Expression;
}

export interface Switch {
  readonly kind: 'switch';
  readonly subject: Expression;
  readonly slots: readonly number[];
  readonly cases: readonly { readonly test: Expression | null; readonly body: Block }[];
}

export interface Try {
  readonly kind: 'try';
  readonly body: Block;
  readonly handler: { readonly target: Pattern | null; readonly body: Block } | null;
  readonly finalizer: Block | null;
}

export type Statement =
  | Block
  | ForLoop
  | EachLoop
  | Switch
  | Try
  | { readonly kind: 'evaluate' | 'return' | 'throw'; readonly value: Expression }
  | { readonly kind: 'declare'; readonly target: Pattern; readonly value: Expression }
  | { readonly kind: 'break' | 'continue' }
  | {
      readonly kind: 'if';
      readonly test: Expression;
      readonly whenTrue: Statement;
      readonly whenFalse: Statement | null;
    };

export type TreeNode = Expression | Pattern | Statement | Spread | Field;

export interface Program {
  readonly root: FunctionNode | Unsupported;
  readonly captureCount: number;
  /** The first thing in it that only the sandbox can run, in words. Undefined if there is none. */
  readonly obstacle: string | undefined;
}

export function childrenOf(node: TreeNode): TreeNode[] {
  const children: TreeNode[] = [];
  const collect = (holder: object): void => {
    for (const part of Object.values(holder) as unknown[]) {
      if (typeof part !== 'object' || part === null) continue;
      if ('kind' in part) children.push(part as TreeNode);
      else collect(part);
    }
  };
  collect(node);
  return children;
}

/** The node and all below it, parents first. */
export function nodesIn(root: TreeNode): TreeNode[] {
  const nodes = [root];
  for (const node of nodes) for (const child of childrenOf(node)) nodes.push(child);
  return nodes;
}

export function mayCatch({ root }: Program): boolean {
  return nodesIn(root).some(({ kind }) => kind === 'try');
}

export function stringIn(node: Expression): string | undefined {
  return node.kind === 'literal' && typeof node.value === 'string' ? node.value : undefined;
}
