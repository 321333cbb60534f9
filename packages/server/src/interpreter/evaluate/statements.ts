import { unreachable } from '../../base/invariant.js';
import { spend } from '../budget.js';
import { namesOf } from '../properties.js';
import type { Block, EachLoop, ForLoop, Statement, Switch, Try } from '../tree.js';
import { comparable, forEachItem, Thrown } from '../values.js';
import { linkExpression } from './expressions.js';
import { type Evaluate, Frame, newFrame, UNSET } from './frame.js';
import { linkPattern } from './patterns.js';

// How a statement ended. Anything else is the value of a `return`: a run holds no symbols.
const NEXT = Symbol('next');
const BREAK = Symbol('break');
const CONTINUE = Symbol('continue');

const THROW_STEPS = 1000;

export function linkBody(node: Block): Evaluate {
  const execute = linkStatement(node);
  return (frame) => {
    const ending = execute(frame);
    return ending === NEXT ? undefined : ending;
  };
}

function linkStatement(node: Statement): Evaluate {
  switch (node.kind) {
    case 'block':
      return linkBlock(node);
    case 'evaluate': {
      const value = linkExpression(node.value);
      return (frame) => {
        value(frame);
        return NEXT;
      };
    }
    case 'return':
      return linkExpression(node.value);
    case 'throw': {
      const value = linkExpression(node.value);
      return (frame) => {
        spend(THROW_STEPS);
        throw new Thrown(value(frame));
      };
    }
    case 'declare': {
      const [store, value] = [linkPattern(node.target, true), linkExpression(node.value)];
      return (frame) => {
        store(frame, value(frame));
        return NEXT;
      };
    }
    case 'if': {
      const [test, whenTrue] = [linkExpression(node.test), linkStatement(node.whenTrue)];
      const whenFalse = node.whenFalse ? linkStatement(node.whenFalse) : () => NEXT;
      return (frame) => (test(frame) ? whenTrue(frame) : whenFalse(frame));
    }
    case 'break':
      return () => BREAK;
    case 'continue':
      return () => CONTINUE;
    case 'for':
      return linkFor(node);
    case 'forOf':
    case 'forIn':
      return linkEach(node);
    case 'switch':
      return linkSwitch(node);
    case 'try':
      return linkTry(node);
    default:
      return unreachable(node);
  }
}

function unset(frame: Frame, slots: readonly number[]): void {
  for (const slot of slots) frame.slots[slot] = UNSET;
}

function executeFrom(start: number, statements: readonly Evaluate[], frame: Frame): unknown {
  for (let index = start; index < statements.length; index++) {
    const ending = (statements[index] as Evaluate)(frame);
    if (ending !== NEXT) return ending;
  }
  return NEXT;
}

function linkBlock({ slots, statements }: Block): Evaluate {
  const linked = statements.map(linkStatement);
  if (slots.length === 0 && linked.length === 1) return linked[0] as Evaluate;
  return (frame) => {
    unset(frame, slots);
    return executeFrom(0, linked, frame);
  };
}

function endsLoop(ending: unknown): boolean {
  return ending !== NEXT && ending !== CONTINUE;
}

function afterBreakable(ending: unknown): unknown {
  return ending === BREAK ? NEXT : ending;
}

function linkFor(node: ForLoop): Evaluate {
  const { frameSize, weight, testsFirst } = node;
  const start = node.start && linkStatement(node.start);
  const test = node.test ? linkExpression(node.test) : () => true;
  const step = node.step && linkExpression(node.step);
  const body = linkStatement(node.body);
  /** Functions that the last iteration made keep its variables as they were. */
  const nextFrame = (frame: Frame): Frame => {
    spend(1 + weight + (frameSize ?? 0));
    return frameSize === null ? frame : new Frame(frame.slots.slice(), frame.outer);
  };
  return (outer) => {
    let frame = frameSize === null ? outer : newFrame(frameSize, outer);
    start?.(frame);
    frame = nextFrame(frame);
    if (testsFirst && !test(frame)) return NEXT;
    do {
      const ending = body(frame);
      if (endsLoop(ending)) return afterBreakable(ending);
      frame = nextFrame(frame);
      step?.(frame);
    } while (test(frame));
    return NEXT;
  };
}

function linkEach(node: EachLoop): Evaluate {
  const { frameSize, weight } = node;
  const store = linkPattern(node.target, node.declares);
  const [sourceOf, body] = [linkExpression(node.source), linkStatement(node.body)];
  const frameIn = (outer: Frame): Frame =>
    frameSize === null ? outer : newFrame(frameSize, outer);
  return (outer) => {
    let ending: unknown = NEXT;
    const iteration = (item: unknown): boolean => {
      spend(weight);
      const frame = frameIn(outer);
      unset(frame, node.slots);
      store(frame, item);
      ending = body(frame);
      return !endsLoop(ending);
    };
    const source = sourceOf(frameIn(outer));
    if (node.kind === 'forOf') forEachItem(source, iteration);
    else if (source !== null && source !== undefined) {
      // A property that was deleted meanwhile is not visited.
      namesOf(source).every((name) => !Object.hasOwn(source, name) || iteration(name));
    }
    return endsLoop(ending) ? afterBreakable(ending) : NEXT;
  };
}

function linkSwitch({ subject, slots, cases }: Switch): Evaluate {
  const subjectOf = linkExpression(subject);
  const tests = cases.map(({ test }) => test && linkExpression(test));
  const bodies = cases.map(({ body }) => linkStatement(body));
  const fallback = tests.includes(null) ? tests.indexOf(null) : cases.length;
  return (frame) => {
    const value = subjectOf(frame);
    unset(frame, slots);
    spend(cases.length);
    const chosen = tests.findIndex((test) => test !== null && comparable(test(frame)) === value);
    return afterBreakable(executeFrom(chosen === -1 ? fallback : chosen, bodies, frame));
  };
}

function linkTry({ body, handler, finalizer }: Try): Evaluate {
  /** Giving up is no exception of the function's: it passes, and runs no `finally`. */
  const attempt = (execute: Evaluate, frame: Frame): unknown => {
    try {
      return execute(frame);
    } catch (thrown) {
      if (thrown instanceof Thrown) return thrown;
      throw thrown;
    }
  };
  const execute = linkStatement(body);
  const store = handler?.target && linkPattern(handler.target, true);
  const handle = handler && linkStatement(handler.body);
  const finish = finalizer && linkStatement(finalizer);
  return (frame) => {
    let ending = attempt(execute, frame);
    if (ending instanceof Thrown && handle !== null) {
      const { value } = ending;
      ending = attempt(() => {
        store?.(frame, value);
        return handle(frame);
      }, frame);
    }
    const last = finish === null ? NEXT : finish(frame);
    if (last !== NEXT) return last;
    if (!(ending instanceof Thrown)) return ending;
    spend(THROW_STEPS);
    throw ending;
  };
}
