// The guest: all that runs in the sandbox's context. Only `run` is timed, and only it runs visitors.
import { decodeFrame, encodeFrame } from '@sojourn/serializer/protocol';
import type { Crossing, Job, Reply } from '../jobs.js';
import { Ambient, current, enter } from './ambient.js';
import { runCalls, settleCutOffCall } from './calls.js';
import { runCapture, runFields, runProject } from './changes.js';
import { runDrop, runStep } from './queries.js';
import { realNow } from './realm.js';
import { runResidentJob } from './resident.js';
import { define, recoverFromCutOff, startRuntime } from './runtime.js';
import { beginSlice, sliceIsOver } from './slice.js';

const NOBODY = new Ambient(null, 0, 0);

let received: Uint8Array;
let crossing: Crossing;
let started: Reply[2] = [];
let jobStartedAt = 0;
let finished = false;

export function start(settings: string): void {
  startRuntime(JSON.parse(settings));
}

/** New each time, since a query that is under way keeps views of its page. */
export function inbox(length: number): Uint8Array {
  received = new Uint8Array(length);
  return received;
}

export function receive(): void {
  crossing = decodeFrame(received) as Crossing;
  define(crossing[2], crossing[1]);
  started = [];
  finished = false;
}

export function run(): void {
  beginSlice(crossing[0]);
  for (const job of crossing[3]) {
    const progress: Reply[2][number] = [0, []];
    jobStartedAt = realNow();
    started.push(progress);
    runJob(job, progress[1]);
    progress[0] = realNow() - jobStartedAt;
    if (sliceIsOver()) break;
  }
  finished = true;
}

function runJob(job: Job, outcomes: unknown[]): void {
  if (job[0] === 'calls') runCalls(job, outcomes);
  else if (job[0] === 'project') runProject(job, outcomes);
  else if (job[0] === 'fields') runFields(job, outcomes);
  else if (job[0] === 'capture') outcomes.push(runCapture(job));
  else if (job[0] === 'step') outcomes.push(runStep(job));
  else if (job[0] === 'drop') runDrop(job);
  else outcomes.push(runResidentJob(job));
}

export function reply(): Uint8Array {
  const last = started.at(-1);
  if (!finished && last !== undefined) {
    recoverFromCutOff();
    last[0] = realNow() - jobStartedAt;
    settleCutOffCall(last[1]);
  }
  const message: Reply = [!finished, current.ambient.takeLines(), started];
  enter(NOBODY);
  return encodeFrame(message);
}
