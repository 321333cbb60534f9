import type { Entry, Write } from '../../model/entry.js';
import { Admission, logBudget, reserveOf, StoreFull } from '../room.js';
import { nameOf } from './address.js';
import { parseInfo } from './connection.js';
import type { Primary } from './primary.js';
import type { Router } from './router.js';

const MiB = 1024 * 1024;
const MEASURE_MS = 1000;
/** About what a hash field and a member of a sorted set cost together, beside their bytes. */
const ROW_BYTES = 128;
/** The allocator rounds a size up by as much as this. */
const ROUNDING = 1.25;

/** The room of one primary, as `INFO memory` last told it. Without a `maxmemory` it has no end. */
export class NodeMemory {
  readonly #primary: Primary;
  readonly #admission: Admission;
  #capacity = Number.POSITIVE_INFINITY;
  #freeBytes = Number.POSITIVE_INFINITY;
  /** What may be admitted or freed before the last measurement is too old to go by. */
  #creditBytes = Number.POSITIVE_INFINITY;
  /** What the change logs on this node cost, at most. The trimmer keeps it up. */
  logBytes = 0;

  constructor(primary: Primary, warn: (message: string) => void) {
    this.#primary = primary;
    this.#admission = new Admission(() => this.refusal(), warn);
  }

  get isFull(): boolean {
    return this.#admission.isFull;
  }

  /**
   * The part of `limit` that the logs on this node may take. Even a full node keeps a little, or no
   * query or subscriber would get past a deletion.
   */
  logBudget(limit: number): number {
    const least = Math.min(limit, MiB, Math.floor(this.#capacity / 32));
    return Math.max(least, logBudget(limit, this.#freeBytes + this.logBytes));
  }

  admit(bytes: number, rows: number): StoreFull | undefined {
    const cost = ROUNDING * bytes + ROW_BYTES * rows;
    this.#creditBytes -= cost;
    return this.#admission.admit(cost);
  }

  /** A commit waits for this, so that the next write is judged by the room that this one has left. */
  async committed(writes: readonly Write[]): Promise<void> {
    const costOf = (entry: Entry | undefined): number =>
      entry ? ROW_BYTES + entry.value.length : 0;
    for (const { before, after } of writes)
      this.#creditBytes -= Math.max(0, costOf(before) - costOf(after));
    if (this.#creditBytes < 0) await this.measure();
  }

  refusal(): StoreFull {
    return new StoreFull(
      `Redis at ${nameOf(this.#primary.endpoint)} has too little of its maxmemory left`,
      'raise maxmemory',
    );
  }

  /** A node that does not answer keeps its last figures. Its calls fail for that reason anyway. */
  async measure(): Promise<void> {
    const reply = await this.#primary.send(['info', 'memory']).catch(() => undefined);
    if (reply === undefined) return;
    const info = parseInfo(reply);
    const figure = (name: string): number => Number(info.get(name) ?? 0);
    // Redis leaves the buffers of its replicas and its append-only file out of maxmemory.
    const used = figure('used_memory') - figure('mem_not_counted_for_evict');
    this.#capacity = figure('maxmemory') || Number.POSITIVE_INFINITY;
    this.#freeBytes = this.#capacity - used;
    const available = this.#freeBytes - reserveOf(this.#capacity, used);
    this.#admission.update(available, this.#capacity);
    this.#creditBytes = this.isFull ? 0 : available / 8;
  }
}

/** Measures each primary every second, since other servers and other applications fill it too. */
export class Memory {
  readonly #router: Router;
  readonly #warn: (message: string) => void;
  readonly #nodes = new WeakMap<Primary, NodeMemory>();
  readonly #timer = setInterval(() => void this.measure(), MEASURE_MS).unref();

  constructor(router: Router, warn: (message: string) => void) {
    this.#router = router;
    this.#warn = warn;
  }

  get nodes(): NodeMemory[] {
    return this.#router.primaries.map((primary) => this.of(primary));
  }

  of(primary: Primary): NodeMemory {
    const node = this.#nodes.get(primary) ?? new NodeMemory(primary, this.#warn);
    this.#nodes.set(primary, node);
    return node;
  }

  /** Undefined while no node serves the slot. */
  at(slot: number): NodeMemory | undefined {
    const primary = this.#router.ownerOf(slot);
    return primary && this.of(primary);
  }

  async measure(): Promise<void> {
    await Promise.all(this.nodes.map((node) => node.measure()));
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
