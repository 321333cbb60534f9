// Compiled by each build tool in turn. Every case is a visitor and its captures.
import shout, { LIMIT, norm, PADDING, twice } from './lib.js';

export interface User {
  name: string;
  age: number;
  tags?: string[];
}

type Case = [visitor: (user: User) => unknown, captures?: object];

export const STEP: number = Number('2');

function shadowing(minimum: number): Record<string, Case> {
  return {
    shadowedByThunk: [(u) => u.age - minimum, () => ({ minimum })],
    shadowedByObject: [(u) => u.age - minimum, { minimum }],
  };
}

// Whatever letter a minifier gives a variable, it is likely to be the key of another.
function letters(...[a, e, n, o, r, t]: number[]): Record<string, Case> {
  return {
    lettersByThunk: [() => [t, e], () => ({ a, e, n, o, r, t })],
    lettersByObject: [() => [t, e], { a, e, n, o, r, t }],
  };
}

const minimum: number = Number('18');

class Badge {
  label: string;
  constructor(label: string) {
    this.label = label;
  }
  get loud(): string {
    return this.label.toUpperCase();
  }
}

export function cases(): Record<string, Case> {
  const isEven = (n: number): boolean => n === 0 || isOdd(n - 1);
  const isOdd = (n: number): boolean => n !== 0 && isEven(n - 1);
  const badge = new Badge('new');
  return {
    plain: [(u) => u.name],
    innerArrow: [
      (u) => {
        const inc = (x: number): number => x + 1;
        return inc(u.age);
      },
    ],
    innerFunctions: [
      (u) => {
        function half(x: number): number {
          return x / 2;
        }
        const steps = { next: (x: number): number => x + 1 };
        const apply = (x: number, step = (y: number): number => -y): number => step(x);
        class Box {
          open(): number {
            return half(half(u.age));
          }
        }
        return [new Box().open(), apply(1), apply(2, steps.next), half.name, Box.name];
      },
    ],
    branches: [
      (u) => {
        if (u.age < 0) return 'unborn';
        for (const tag of u.tags ?? []) if (tag === 'x') return tag;
        return u.age > 17 && u.tags?.length ? 'tagged' : 'bare';
      },
    ],
    spread: [(u) => ({ ...u, n: 1 })],
    spreads: [(u) => ({ first: 0, ...u, name: 'x', ...{ [u.name]: u.age } })],
    localByThunk: [(u) => u.age > minimum, () => ({ minimum })],
    localByObject: [(u) => u.age > minimum, { minimum }],
    importsByThunk: [(u) => [twice(u.age), LIMIT, STEP], () => ({ LIMIT, twice, STEP })],
    importsByObject: [(u) => [twice(u.age), LIMIT, STEP], { LIMIT, twice, STEP }],
    helperImportsByThunk: [(u) => norm(u.name), () => ({ norm, PADDING })],
    helperImportsByObject: [(u) => norm(u.name), { norm, PADDING }],
    defaultImportByThunk: [(u) => shout(u.name), () => ({ shout })],
    mutualByThunk: [(u) => isEven(u.age), () => ({ isEven, isOdd })],
    classByThunk: [(u) => new Badge(u.name).loud + badge.loud, () => ({ Badge, badge })],
    ...letters(1, 2, 3, 4, 5, 6),
    ...shadowing(Number('30')),
    rest: [
      (u) => {
        const { name, ...others } = u;
        return [name, others];
      },
    ],
    forgotten: [(u) => u.age > minimum, () => ({ LIMIT })],
  };
}
