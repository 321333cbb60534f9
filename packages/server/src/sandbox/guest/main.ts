// The guest: all that runs in the sandbox's context. Only `run` is timed, and only it runs visitors.
import { unreachable } from '../../base/invariant.js';
import type { Exchange, GuestJob, JobReport, Reply } from '../../model/jobs.js';
import { current, enter, SILENT } from '../../semantics/ambient.js';
import { encodeMessage } from '../message.js';
import { runCalls, settleCutOffCall } from './calls.js';
import { runProject } from './changes.js';
import { runIndexKeys } from './evaluator.js';
import { connect, inbox, readInbox, runningTime } from './host.js';
import { usesLibrary } from './libraries.js';
import { runDrop, runStep } from './queries.js';
import { rehearsal } from './rehearsal.js';
import { runResidentJob, runWeigh } from './resident.js';
import { define, recoverFromCutOff, runLoad, startRuntime } from './runtime.js';
import { beginSlice, sliceIsOver } from './slice.js';
import { runVerdicts } from './verdicts.js';

export { fetchRequest, inbox } from './host.js';

let exchange: Exchange;
let reports: JobReport[] = [];
let jobStartedAt = 0;
let finished = false;

export function start(limits: string, fetch: () => number, setZone: (zone: string) => void): void {
  connect(fetch, setZone);
  startRuntime(JSON.parse(limits));
  const message = rehearsal();
  inbox(message.length).set(message);
  receive();
  run();
  reply();
}

export function receive(): void {
  exchange = readInbox();
  define(exchange.definitions, exchange.forgetsCode);
  reports = [];
  finished = false;
}

export function run(): void {
  beginSlice(exchange.softMs);
  for (const job of exchange.jobs) {
    const report: JobReport = { ms: 0, outcomes: [] };
    jobStartedAt = runningTime();
    reports.push(report);
    runJob(job, report.outcomes);
    report.ms = runningTime() - jobStartedAt;
    if (sliceIsOver()) break;
  }
  finished = true;
}

function runJob(job: GuestJob, outcomes: unknown[]): unknown {
  switch (job.kind) {
    case 'calls':
      return runCalls(job, outcomes);
    case 'indexKeys':
      return runIndexKeys(job, outcomes);
    case 'verdicts':
      return runVerdicts(job, outcomes);
    case 'project':
      return runProject(job, outcomes);
    case 'step':
      return outcomes.push(runStep(job));
    case 'load':
      return outcomes.push(runLoad(job));
    case 'drop':
      return runDrop(job);
    case 'weigh':
      return outcomes.push(runWeigh(job));
    case 'append':
    case 'patch':
      return outcomes.push(runResidentJob(job));
    default:
      return unreachable(job);
  }
}

export function reply(): Uint8Array {
  const last = reports.at(-1);
  const isSpoiled = !finished && usesLibrary();
  if (!finished && last !== undefined) {
    recoverFromCutOff();
    last.ms = runningTime() - jobStartedAt;
    settleCutOffCall(last.outcomes);
  }
  const message: Reply = {
    cutOff: !finished,
    isSpoiled,
    logs: current.ambient.takeLines(),
    reports,
  };
  enter(SILENT);
  return encodeMessage(message);
}
