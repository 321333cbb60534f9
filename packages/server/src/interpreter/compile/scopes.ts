// Gives each variable its place, while a function is compiled.
import type { Node, Pattern, VariableDeclaration } from 'estree';
import type { Unsupported, Variable } from '../tree.js';

/** The variables of one call, or of one iteration of a loop. */
interface FrameLayout {
  readonly level: number;
  size: number;
}

interface Binding {
  readonly id: number;
  readonly frame: FrameLayout;
  readonly slot: number;
  readonly isConstant: boolean;
}

export function namesIn(pattern: Pattern | null): string[] {
  switch (pattern?.type) {
    case 'Identifier':
      return [pattern.name];
    case 'AssignmentPattern':
      return namesIn(pattern.left);
    case 'RestElement':
      return namesIn(pattern.argument);
    case 'ArrayPattern':
      return pattern.elements.flatMap(namesIn);
    case 'ObjectPattern':
      return pattern.properties.flatMap((part) =>
        namesIn(part.type === 'Property' ? part.value : part),
      );
    default:
      return [];
  }
}

export function namesDeclaredBy({ declarations }: VariableDeclaration): string[] {
  return declarations.flatMap(({ id }) => namesIn(id));
}

export function isFunction({ type }: Node): boolean {
  return type.includes('Function');
}

export class Scopes {
  /** The first thing that only the sandbox can run. */
  obstacle: string | undefined;
  /** Of the nodes that were compiled so far. */
  nodeCount = 0;
  #frame: FrameLayout = { level: 0, size: 0 };
  readonly #scopes: Map<string, Binding>[] = [new Map()];
  #nextId = 0;

  constructor(captures: readonly string[]) {
    for (const name of captures) this.declare(name, false);
  }

  refuse(obstacle: string, known?: Omit<Unsupported, 'kind'>): Unsupported {
    this.obstacle ??= obstacle;
    return { kind: 'unsupported', ...known };
  }

  inScope<Result>(work: () => Result): Result {
    this.#scopes.push(new Map());
    const result = work();
    this.#scopes.pop();
    return result;
  }

  inFrame<Result>(work: () => Result): Result & { frameSize: number } {
    const outer = this.#frame;
    const frame = { level: outer.level + 1, size: 0 };
    this.#frame = frame;
    const result = this.inScope(work);
    this.#frame = outer;
    return { ...result, frameSize: frame.size };
  }

  /** Returns its slot. A name that the innermost scope has already keeps its own. */
  declare(name: string, isConstant: boolean): number {
    const scope = this.#scopes.at(-1) as Map<string, Binding>;
    const frame = this.#frame;
    const binding = scope.get(name) ?? {
      id: this.#nextId++,
      frame,
      slot: frame.size++,
      isConstant,
    };
    scope.set(name, binding);
    return binding.slot;
  }

  /** Undefined for a global. */
  resolve(name: string): Variable | undefined {
    const binding = this.#find(name);
    if (binding === undefined) return undefined;
    const { id, frame, slot } = binding;
    return { kind: 'variable', id, depth: this.#frame.level - frame.level, slot };
  }

  isAssignable(name: string): boolean {
    return this.#find(name)?.isConstant === false;
  }

  #find(name: string): Binding | undefined {
    return this.#scopes.findLast((scope) => scope.has(name))?.get(name);
  }
}
