import { type Logger, pino } from 'pino';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { escapeLines } from './escape.js';
import type { LogFormat, LogLevel } from './options.js';
import { TriggerMetrics } from './trigger-metrics.js';

const SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30];
const LOGGED_SOURCE = 2000;

function prettyLine(json: string): string {
  const { time, level, msg, ...fields } = JSON.parse(json) as Record<string, unknown>;
  const details = Object.entries(fields).map(
    ([name, value]) => ` ${name}=${JSON.stringify(value)}`,
  );
  const message = JSON.stringify(msg).slice(1, -1).replaceAll('\\"', '"');
  return `${String(time).slice(11, 23)} ${String(level).padEnd(5)} ${message}${details.join('')}\n`;
}

function ignore(): void {}

export function createLog(level: LogLevel, format: LogFormat): Logger {
  // A log that nobody reads any more, or that has filled its disk, must not stop the server.
  if (level !== 'silent') process.stderr.off('error', ignore).on('error', ignore);
  const write = (line: string): void => {
    process.stderr.write(escapeLines(format === 'pretty' ? prettyLine(line) : line));
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters },
    { write },
  );
}

/**
 * Why the interpreter gave a run up.
 * - `budget`: it ran out of steps.
 * - `value`: it met a kind of value that it does not take, such as an instance of a class.
 * - `operation`: it met a use of a value that it does not take, or one that throws.
 */
export type GiveUpReason = 'budget' | 'value' | 'operation';

/**
 * Why the sandbox ran a function.
 * - `disabled`: the interpreter is turned off.
 * - `code`: the function has something that the interpreter lacks.
 * - `order`: it had to follow a call on the same key that was on its way to the sandbox.
 * - Otherwise the interpreter began, and gave up.
 */
export type SandboxReason = 'disabled' | 'code' | 'order' | GiveUpReason;

/** Plain numbers, since a labelled counter would cost as much as a run. */
interface RunCounts {
  interpreted: number;
  readonly sandboxed: Record<SandboxReason, number>;
}

/** A server's log and metrics. Only the labels of triggers hold a client's text, and their series are bounded too. */
export class Monitor {
  readonly log: Logger;
  readonly registry = new Registry();
  readonly errors = this.counter('errors', 'Requests that failed, by code.', ['code']);
  readonly conflicts = this.counter('conflicts', 'Commits that lost to another server.');
  readonly reruns = this.counter(
    'reruns',
    'Calls that ran again because a write overlapped what they had read.',
  );
  readonly writes = this.counter('writes', 'Entries written, deleted or expired.');
  readonly replays = this.counter('replays', 'Retried writes that were answered from a receipt.');
  readonly queries = this.counter('queries', 'Runs of queries, by where the rows were.', [
    'source',
  ]);
  readonly residentLoads = this.counter('resident_loads', 'Resident copies that were begun.');
  readonly rowsRead = this.counter('rows_read', 'Rows that queries read from the store.');
  readonly evaluations = this.counter('evaluations', "Runs of a live query's stages on a change.");
  readonly slowVisitors = this.counter(
    'slow_visitors',
    'Visitors that took slowVisitorMs or more.',
  );
  readonly ruleFailures = this.counter('rule_failures', 'Runs of an access rule that threw.');
  readonly viewRuns = this.counter('view_runs', 'Runs of watched views and of facts.');
  readonly factsFailures = this.counter('facts_failures', "Runs of a user's facts that failed.");
  readonly sandboxStarts = this.counter('sandbox_starts', 'Sandbox processes started.');
  readonly triggers = new TriggerMetrics(this.registry);
  readonly runs: RunCounts = {
    interpreted: 0,
    sandboxed: { disabled: 0, code: 0, order: 0, budget: 0, value: 0, operation: 0 },
  };
  /** A plain number, as `runs` has. */
  ruleRuns = 0;
  readonly commitSeconds = this.#histogram('commit', 'Time to make a commit durable.');
  readonly querySeconds = this.#histogram('query', 'Time of a query in the sandbox.');
  readonly #checkpointSeconds = this.#histogram('checkpoint', 'Time of a checkpoint.');
  readonly #slowVisitorMs: number;

  constructor(log: Logger, slowVisitorMs: number) {
    this.log = log;
    this.#slowVisitorMs = slowVisitorMs;
    const ruleRuns = this.counter('rule_runs', 'Runs of an access rule on an entry.', [], () => {
      ruleRuns.reset();
      ruleRuns.inc(this.ruleRuns);
    });
    const help = "Runs of a call's visitors, or of a live query's on a change, by where and why.";
    const runs = this.counter('visitor_runs', help, ['path', 'reason'], () => {
      runs.reset();
      runs.inc({ path: 'interpreter', reason: 'none' }, this.runs.interpreted);
      for (const [reason, count] of Object.entries(this.runs.sandboxed))
        runs.inc({ path: 'sandbox', reason }, count);
    });
  }

  counter(name: string, help: string, labelNames: string[] = [], collect?: () => void): Counter {
    const registers = [this.registry];
    return new Counter({ name: `sojourn_${name}_total`, help, labelNames, registers, collect });
  }

  gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({
      name: `sojourn_${name}`,
      help,
      registers: [this.registry],
      collect: () => gauge.set(read()),
    });
  }

  /** Returns what to call at its end. */
  checkpointBegan(): () => void {
    const stopTimer = this.#checkpointSeconds.startTimer();
    this.log.debug('checkpoint began');
    return () => this.log.debug({ ms: Math.round(1000 * stopTimer()) }, 'checkpoint ended');
  }

  reclaimingBegan(): () => void {
    this.log.debug('reclaiming began');
    return () => this.log.debug('reclaiming ended');
  }

  visitorsRan(
    ms: number,
    map: string,
    visitors: readonly { code: { id: string; source: string } }[],
    details?: () => object,
  ): void {
    if (ms < this.#slowVisitorMs || visitors.length === 0) return;
    this.slowVisitors.inc();
    const code = visitors.map(({ code: { id, source } }) => ({
      id,
      source: source.slice(0, LOGGED_SOURCE),
    }));
    this.log.warn({ map, ms: Math.round(ms), code, ...details?.() }, 'slow visitor');
  }

  #histogram(name: string, help: string): Histogram {
    const registers = [this.registry];
    return new Histogram({ name: `sojourn_${name}_seconds`, help, buckets: SECONDS, registers });
  }
}
