// Reads a comparator as an order by one part of the entry. It is evaluated on the three ways in
// which two such parts can stand to each other, so any spelling of the same order will do.
import {
  ARGUMENTS,
  isOperation,
  type Operation,
  someTerm,
  TERM_STEPS,
  type Term,
  textOf,
} from '../../analysis/terms.js';
import { giveUp, spend } from '../../interpreter/budget.js';
import { BINARY, UNARY } from '../../interpreter/operators.js';
import type { BinaryOperator, UnaryOperator } from '../../interpreter/tree.js';
import { isObject } from '../../interpreter/values.js';
import { Kind } from '../../model/index-key.js';

export interface Order {
  /** In terms of the first argument. */
  readonly subject: Term;
  /** What it evaluates on the way, in the same terms. */
  readonly evaluated: readonly Term[];
  readonly descends: boolean;
  /** The kinds of value that it orders as an index does, if all are of one. */
  readonly kinds: readonly string[];
  /** It puts the later of two equal elements first, in a way that depends on the algorithm. */
  readonly reordersTies: boolean;
}

const RELATIONS = ['<', '<=', '>', '>=', '===', '!==', '==', '!='];

/** One of the two parts. */
class Side {
  readonly rank: number;

  constructor(rank: number) {
    this.rank = rank;
  }
}

/** A number of which only the sign is known. */
class Signed {
  readonly sign: number;

  constructor(sign: number) {
    this.sign = sign;
  }
}

function uses(term: Term, index: number): boolean {
  return someTerm(term, (part) => part.kind === 'argument' && part.index === index);
}

function ofFirst(term: Term): Term {
  spend(TERM_STEPS);
  if (term.kind === 'argument') return term.index === 1 ? (ARGUMENTS[0] as Term) : term;
  if (term.kind === 'after')
    return { kind: 'after', first: ofFirst(term.first), value: ofFirst(term.value) };
  if (term.kind === 'link')
    return {
      kind: 'link',
      object: ofFirst(term.object),
      key: ofFirst(term.key),
      args: term.args?.map(ofFirst),
      optional: term.optional,
    };
  if (!('operands' in term)) return term;
  return { kind: term.kind, operator: term.operator, operands: term.operands.map(ofFirst) };
}

/** The parts that are compared with, or taken from, a part of the other element. */
function comparedParts(term: Term): Term[] {
  spend(TERM_STEPS);
  if (term.kind === 'after') return comparedParts(term.value);
  if (!('operands' in term)) return [];
  const [left, right] = term.operands;
  const isOneSided = (part: Term | undefined): part is Term =>
    part !== undefined && uses(part, 0) !== uses(part, 1);
  const compares = isOperation(term, '-', ...RELATIONS) && isOneSided(left) && isOneSided(right);
  return compares ? [ofFirst(left)] : (term as Operation).operands.flatMap(comparedParts);
}

class Trial {
  readonly evaluated: Term[] = [];
  kinds: string[] = [Kind.Number, Kind.BigInt, Kind.Date, Kind.String];
  readonly #subject: string;

  constructor(subject: Term) {
    this.#subject = textOf(subject);
  }

  /** The sign of the result if the first part has this rank, and the second 0. */
  signOf(term: Term, rank: number): number {
    const result = this.#evaluate(term, rank);
    if (result instanceof Signed) return result.sign;
    return typeof result === 'number' || typeof result === 'boolean'
      ? Math.sign(Number(result))
      : giveUp('operation');
  }

  #exclude(...kinds: string[]): void {
    this.kinds = this.kinds.filter((kind) => !kinds.includes(kind));
  }

  #evaluate(term: Term, rank: number): unknown {
    spend(50);
    if (term.kind === 'constant') return isObject(term.value) ? giveUp('value') : term.value;
    if (uses(term, 0) !== uses(term, 1) && textOf(ofFirst(term)) === this.#subject) {
      this.evaluated.push(ofFirst(term));
      return new Side(uses(term, 0) ? rank : 0);
    }
    if (term.kind === 'after') {
      // What uses one element is judged with the index; the rest must be as harmless as the result.
      if (uses(term.first, 0) !== uses(term.first, 1)) this.evaluated.push(ofFirst(term.first));
      else this.#evaluate(term.first, rank);
      return this.#evaluate(term.value, rank);
    }
    if (!('operands' in term)) return giveUp('operation');
    const [first, second, third] = term.operands as [Term, Term, Term];
    const left = this.#evaluate(first ?? giveUp('operation'), rank);
    const isTruthy = (): boolean =>
      left instanceof Side
        ? giveUp('operation')
        : Boolean(left instanceof Signed ? left.sign : left);
    if (term.operator === '?:') return this.#evaluate(isTruthy() ? second : third, rank);
    if (term.operator === '&&' || term.operator === '||')
      return isTruthy() === (term.operator === '&&') ? this.#evaluate(second, rank) : left;
    if (term.operator === '??') return left ?? this.#evaluate(second, rank);
    if (term.kind === 'infix')
      return this.#infix(term.operator, left, this.#evaluate(second, rank));
    if (term.operands.length > 1) return giveUp('operation');
    return this.#unary(term, left);
  }

  #unary({ kind, operator }: Operation, value: unknown): unknown {
    if (value instanceof Side) return operator === 'Number.isNaN' ? false : giveUp('operation');
    if (value instanceof Signed) {
      if (operator === 'Math.sign') return value.sign;
      return operator === '-' ? new Signed(-value.sign) : giveUp('operation');
    }
    if (operator === 'Number') return Number(value);
    return kind === 'prefix' ? UNARY[operator as UnaryOperator](value) : giveUp('operation');
  }

  #infix(operator: string, left: unknown, right: unknown): unknown {
    const apply = BINARY[operator as BinaryOperator];
    if (!isObject(left) && !isObject(right)) return apply(left, right);
    const isRelation = RELATIONS.includes(operator);
    if (left instanceof Side && right instanceof Side) {
      if (operator === '-') {
        this.#exclude(Kind.BigInt, Kind.String);
        return new Signed(Math.sign(left.rank - right.rank));
      }
      // Two dates are never the same object.
      if (!/^[<>]/.test(operator)) this.#exclude(Kind.Date);
      return isRelation ? apply(left.rank, right.rank) : giveUp('operation');
    }
    const [symbol, other] = isObject(left) ? [left, right] : [right, left];
    if (
      symbol instanceof Side &&
      (other === null || other === undefined) &&
      /^[=!]=/.test(operator)
    )
      return operator.startsWith('!');
    if (!(symbol instanceof Signed) || typeof other !== 'number') return giveUp('operation');
    // A smaller factor could round a difference to nothing.
    if (operator === '*' && Number.isFinite(other) && Math.abs(other) >= 1)
      return new Signed(symbol.sign * Math.sign(other));
    return giveUp('operation');
  }
}

/** Only during a run. It gives up on any other comparator. */
export function orderOf(comparator: Term): Order {
  // The longer ones can only be tests of it, as in `Number(x == null) - Number(y == null)`.
  const [subject = giveUp('operation')] = comparedParts(comparator).sort(
    (a, b) => textOf(a).length - textOf(b).length,
  );
  const trial = new Trial(subject);
  const [less, equal, greater] = [-1, 0, 1].map((rank) => trial.signOf(comparator, rank)) as [
    number,
    number,
    number,
  ];
  if (less * greater !== -1) giveUp('operation');
  const { evaluated, kinds } = trial;
  return { subject, evaluated, descends: less > 0, kinds, reordersTies: equal < 0 };
}
