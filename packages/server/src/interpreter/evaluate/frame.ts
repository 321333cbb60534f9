import { giveUp, spend } from '../budget.js';
import type { Variable } from '../tree.js';
import { mutations } from '../values.js';

/** In a slot whose variable has no value yet. Using it is a `ReferenceError`. */
export const UNSET = Symbol('unset');

/** The variables of one call, of one iteration of a loop, or the captures. */
export class Frame {
  readonly slots: unknown[];
  readonly outer: Frame | undefined;

  constructor(slots: unknown[], outer: Frame | undefined) {
    this.slots = slots;
    this.outer = outer;
  }
}

/** A node of the tree, turned into a function of the server's own. */
export type Evaluate<Result = unknown> = (frame: Frame) => Result;
export type Assign = (frame: Frame, value: unknown) => void;

export function newFrame(size: number, outer: Frame | undefined): Frame {
  spend(4 + size);
  const slots = new Array<unknown>(size);
  for (let slot = 0; slot < size; slot++) slots[slot] = UNSET;
  return new Frame(slots, outer);
}

function frameAt(frame: Frame, depth: number): Frame {
  if (depth > 2) spend(depth >> 2);
  let found = frame;
  for (let left = depth; left > 0; left--) found = found.outer as Frame;
  return found;
}

function checkSet(value: unknown): unknown {
  return value === UNSET ? giveUp('operation') : value;
}

export function variableReader({ depth, slot }: Variable): Evaluate {
  if (depth === 0) return (frame) => checkSet(frame.slots[slot]);
  return (frame) => checkSet(frameAt(frame, depth).slots[slot]);
}

/** `declares`: it gives the variable its first value. */
export function variableWriter({ depth, slot }: Variable, declares: boolean): Assign {
  return (frame, value) => {
    const { slots, outer } = frameAt(frame, depth);
    if (!declares) checkSet(slots[slot]);
    if (outer === undefined) mutations.count++;
    slots[slot] = value;
  };
}
