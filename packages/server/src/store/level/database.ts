import { randomUUID } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { checkFormat, outcomeUnknown, reasonOf, unavailable } from '../failures.js';
import { Catalog } from './catalog.js';
import { FORMAT, FORMAT_KEY } from './layout.js';
import { type Level, type Medium, type Operation, View } from './level.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

/** An open database. `view` and `catalog` move on together, once a write is durable. */
export interface Opened {
  readonly id: string;
  readonly level: Level;
  readonly catalog: Catalog;
  view: View;
}

interface Job {
  readonly operations: Operation[];
  applied(): void;
  resolve(): void;
  reject(error: SojournError): void;
}

interface Events {
  warn(message: string): void;
  /** The write that failed may turn out to be there. */
  reopened(): void;
}

/**
 * The only writer of a LevelDB. Writes that wait share a synced batch. After a failed batch
 * LevelDB would append behind a torn record, where recovery drops what it finds, so nothing more
 * is written until the database has been opened anew.
 */
export class Database {
  readonly id: string;
  readonly #medium: Medium;
  readonly #events: Events;
  #opened: Opened | undefined;
  #problem = '';
  #closing: Promise<void> | undefined;
  #queue: Job[] = [];
  #writing: Promise<void> | undefined;
  #reopening: Promise<void> | undefined;
  #retryTimer: NodeJS.Timeout | undefined;
  #retryMs = FIRST_RETRY_MS;

  static async open(medium: Medium, events: Events): Promise<Database> {
    try {
      return new Database(medium, events, await load(medium));
    } catch (error) {
      medium.release();
      throw unavailable(error);
    }
  }

  private constructor(medium: Medium, events: Events, opened: Opened) {
    this.id = opened.id;
    this.#medium = medium;
    this.#events = events;
    this.#opened = opened;
  }

  get isOpen(): boolean {
    return this.#opened !== undefined && !this.#closing;
  }

  get opened(): Opened {
    if (this.#closing) throw unavailable('it is closed');
    if (!this.#opened) throw unavailable(this.#problem);
    return this.#opened;
  }

  /** `basis` is what the operations were worked out from. `applied` brings its catalog along. */
  write(basis: Opened, operations: Operation[], applied: () => void): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.opened !== basis) throw unavailable('it was reopened');
      this.#queue.push({ operations, applied, resolve, reject });
      this.#writing ??= this.#drain(basis);
    });
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      await this.#writing;
      clearTimeout(this.#retryTimer);
      await this.#reopening;
      await this.#opened?.level.close();
      this.#medium.release();
    })();
    return this.#closing;
  }

  async #drain(opened: Opened): Promise<void> {
    // Lets the other commits of this tick join the first batch.
    await undefined;
    while (this.#queue.length > 0) {
      const jobs = this.#queue;
      this.#queue = [];
      try {
        await opened.level.batch(operationsOf(jobs));
      } catch (error) {
        await this.#fail(opened, jobs, error);
        break;
      }
      this.#retryMs = FIRST_RETRY_MS;
      opened.view.release();
      opened.view = new View(opened.level);
      for (const job of jobs) job.applied();
      for (const job of jobs) job.resolve();
    }
    this.#writing = undefined;
  }

  async #fail(opened: Opened, jobs: Job[], error: unknown): Promise<void> {
    this.#opened = undefined;
    this.#problem = `a write failed (${reasonOf(error)}); check the disk and its free space`;
    for (const job of jobs) job.reject(outcomeUnknown(error));
    for (const job of this.#queue.splice(0)) job.reject(unavailable(this.#problem));
    this.#events.warn(`${this.#medium.name} is being reopened: ${this.#problem}.`);
    await opened.level.close().catch(() => {});
    this.#retryLater();
  }

  #retryLater(): void {
    if (this.#closing) return;
    this.#retryTimer = setTimeout(() => {
      this.#reopening = this.#reopen();
    }, this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }

  async #reopen(): Promise<void> {
    try {
      this.#opened = await load(this.#medium, this.id);
    } catch (error) {
      this.#problem = reasonOf(error);
      this.#retryLater();
      return;
    }
    this.#events.warn(`${this.#medium.name} is open again.`);
    this.#events.reopened();
  }
}

function operationsOf(jobs: Job[]): Operation[] {
  if (jobs.length === 1) return (jobs[0] as Job).operations;
  const operations: Operation[] = [];
  for (const job of jobs) for (const operation of job.operations) operations.push(operation);
  return operations;
}

async function load(medium: Medium, expectedId?: string): Promise<Opened> {
  const level = await medium.open();
  try {
    const id = await identify(level, medium.name);
    if (expectedId !== undefined && id !== expectedId) {
      const message = `${medium.name} was replaced under the server. Restart the server.`;
      throw new SojournError('STORE_UNAVAILABLE', message);
    }
    return { id, level, catalog: await Catalog.load(level), view: new View(level) };
  } catch (error) {
    await level.close();
    throw error;
  }
}

async function identify(level: Level, name: string): Promise<string> {
  let record = await level.get(FORMAT_KEY);
  if (!record && (await level.keys({ limit: 1 }).all()).length === 0) {
    record = Buffer.from(`${FORMAT} ${randomUUID()}`);
    await level.batch([{ type: 'put', key: FORMAT_KEY, value: record }]);
  }
  const [format, id = ''] = new TextDecoder().decode(record).split(' ');
  checkFormat(Number(format), FORMAT, name);
  return id;
}
