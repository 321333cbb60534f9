import { type Logger, pino } from 'pino';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { escapeLines } from './escape.js';
import type { LogFormat, LogLevel } from './options.js';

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

export function createLog(level: LogLevel, format: LogFormat): Logger {
  const write = (line: string): void => {
    process.stderr.write(escapeLines(format === 'pretty' ? prettyLine(line) : line));
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters },
    { write },
  );
}

/** A server's log and metrics. No label holds a user's text, so the series are bounded. */
export class Monitor {
  readonly log: Logger;
  readonly registry = new Registry();
  readonly errors = this.counter('errors', 'Requests that failed, by code.', ['code']);
  readonly conflicts = this.counter('conflicts', 'Commits that lost to another server.');
  readonly writes = this.counter('writes', 'Entries written, deleted or expired.');
  readonly replays = this.counter('replays', 'Retried writes that were answered from a receipt.');
  readonly queries = this.counter('queries', 'Runs of queries, by where the rows were.', [
    'source',
  ]);
  readonly rowsRead = this.counter('rows_read', 'Rows that queries read from the store.');
  readonly evaluations = this.counter('evaluations', "Runs of a live query's stages on a change.");
  readonly slowVisitors = this.counter(
    'slow_visitors',
    'Visitors that took slowVisitorMs or more.',
  );
  readonly sandboxStarts = this.counter('sandbox_starts', 'Sandbox processes started.');
  readonly commitSeconds = this.#histogram('commit', 'Time to make a commit durable.');
  readonly querySeconds = this.#histogram('query', 'Time of a query in the sandbox.');
  readonly #slowVisitorMs: number;

  constructor(log: Logger, slowVisitorMs: number) {
    this.log = log;
    this.#slowVisitorMs = slowVisitorMs;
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

  visitorsRan(
    ms: number,
    map: string,
    visitors: readonly { codes: readonly { id: string; source: string }[] }[],
  ): void {
    if (ms < this.#slowVisitorMs || visitors.length === 0) return;
    this.slowVisitors.inc();
    const code = visitors.map(({ codes: [own] }) => ({
      id: own?.id,
      source: own?.source.slice(0, LOGGED_SOURCE),
    }));
    this.log.warn({ map, ms: Math.round(ms), code }, 'slow visitor');
  }

  #histogram(name: string, help: string): Histogram {
    const registers = [this.registry];
    return new Histogram({ name: `sojourn_${name}_seconds`, help, buckets: SECONDS, registers });
  }
}
