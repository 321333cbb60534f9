import { setTimeout as delay } from 'node:timers/promises';
import type { Retention } from '../store.js';
import { isDamageRefusal } from './failures.js';
import { costOf, cutToFit, fits, type LogSize } from './log-cuts.js';
import type { Memory, NodeMemory } from './memory.js';
import type { Placements } from './placements.js';
import { GRACE } from './readers.js';
import { isRefusal } from './refusal.js';
import { NAMES_A_CALL, type Registry, type Report } from './registry.js';
import type { Router } from './router.js';
import { REVISIT_MS, type Visit, visit } from './visit.js';

/** A server balances the logs each time that it has added a step to them: this share of the budget. */
const STEP = 1 / 32;
const MIN_STEP_BYTES = 256 * 1024;
/** Commits that are two steps ahead wait for the balancing, but not for a node that hangs. */
const MAX_WAIT_MS = 1000;
/** Maps that are still due after this long are left to the next sweep. */
const SWEEP_MS = 2500;

type Limits = Pick<Visit, 'maxBytes' | 'graceBytes'>;

export interface TrimmerParts {
  readonly router: Router;
  readonly registry: Registry;
  readonly placements: Placements;
  readonly memory: Memory;
  readonly retention: Retention;
  isFollowed(map: string): boolean;
}

/**
 * Keeps the logs of all maps within the retention, and forgets empty maps. The registry has each log's size
 * and each map's next visit, so a server holds nothing for a map that it has not just written. Receipts
 * need nothing: Redis expires them.
 */
export class Trimmer {
  readonly #parts: TrimmerParts;
  readonly #limits: Limits;
  #written = new Set<string>();
  /** What this server has logged since the last balancing began. */
  #steps = 0;
  #balancing: Promise<void> | undefined;
  /** When the sizes of all logs were last read: `Registry.logged`, and what the logs cost after the cuts. */
  #tally: { logged: number; at: number; cost: number; byNode: Map<NodeMemory, number> } | undefined;
  #hasAdopted = false;
  #lacksRegistry = false;

  constructor(parts: TrimmerParts) {
    this.#parts = parts;
    const { logBytes } = parts.retention;
    this.#limits = { maxBytes: logBytes, graceBytes: Math.max(logBytes, GRACE.logBytes) };
  }

  /** The most that one commit may log on this node. */
  maxLogBytes(node: NodeMemory | undefined): number {
    return node?.logBudget(this.#limits.graceBytes) ?? this.#limits.graceBytes;
  }

  /** Called after each commit, which waits for the result. */
  async written(
    maps: readonly string[],
    node: NodeMemory | undefined,
    loggedBytes: number,
  ): Promise<void> {
    for (const map of maps) this.#written.add(map);
    const budget = node?.logBudget(this.#limits.maxBytes) ?? this.#limits.maxBytes;
    this.#steps += loggedBytes / Math.max(MIN_STEP_BYTES, STEP * budget);
    if (this.#steps >= 2) await this.#balanceNow();
    else if (this.#steps >= 1 && this.#balancing === undefined) void this.#balanceNow();
  }

  /** Between two sweeps. What fails here fails at the next sweep too, which reports it. */
  async #balanceNow(): Promise<void> {
    const timer = new AbortController();
    const waited = delay(MAX_WAIT_MS, undefined, { ref: false, signal: timer.signal });
    await Promise.race([this.#balanceAfresh(Date.now(), []), waited]);
    timer.abort();
  }

  /** A map that fails does not keep the others from their trim. */
  async sweep(now: number): Promise<void> {
    const failures: unknown[] = [];
    await this.#balancing;
    await this.#balanceAfresh(now, failures);
    await this.#visitDue(now, failures).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  }

  /** Resolves after a balancing that began after this call. Never rejects. */
  async #balanceAfresh(now: number, failures: unknown[]): Promise<void> {
    if (this.#balancing !== undefined) await this.#balancing;
    this.#balancing ??= this.#balance(now, failures)
      .catch((error) => void failures.push(error))
      .then(() => {
        this.#balancing = undefined;
      });
    await this.#balancing;
  }

  async #visitDue(now: number, failures: unknown[]): Promise<void> {
    const { registry } = this.#parts;
    if (!this.#hasAdopted) await registry.adopt();
    this.#hasAdopted = true;
    for (const endsAt = performance.now() + SWEEP_MS; performance.now() < endsAt; ) {
      const { maps, mark } = await registry.takeDue(now);
      if (maps.length === 0) return;
      await registry.report(
        await this.#visit(maps, failures, (map) => this.#retire(map, now)),
        mark,
      );
      // These visits may have found logs that their writers never reported.
      await this.#balanceAfresh(now, failures);
    }
  }

  async #balance(now: number, failures: unknown[]): Promise<void> {
    const written = [...this.#written];
    [this.#written, this.#steps] = [new Set(), 0];
    await this.#trim(written, now, failures, () => this.#limits);
    const { registry, memory } = this.#parts;
    const logged = await registry.logged();
    if (this.#surelyFits(logged)) return;
    await memory.measure();
    // A log whose slot has no node cannot be cut, and waits for the next tally.
    const logs = (await registry.logs()).filter(({ slot }) => memory.at(slot) !== undefined);
    this.#count(logs, logged);
    const [kept, inGrace] = [this.#limits.maxBytes, this.#limits.graceBytes].map((limit) => {
      const byNode = [...this.#byNode(logs)];
      const onNodes = byNode.flatMap(([node, own]) => cutToFit(own, node.logBudget(limit)));
      return new Map(cutToFit(onNodes, limit).map(({ map, bytes }) => [map, bytes]));
    }) as [Map<string, number>, Map<string, number>];
    const sizes = new Map(logs.map((log) => [log.map, log]));
    const cut = logs.filter(({ map, bytes }) => kept.get(map) !== bytes).map(({ map }) => map);
    const reports = await this.#trim(cut, now, failures, (map) => {
      const grace = inGrace.get(map) ?? 0;
      const graceBytes = grace === sizes.get(map)?.bytes ? this.#limits.graceBytes : grace;
      return { maxBytes: kept.get(map) ?? 0, graceBytes };
    });
    for (const report of reports) sizes.set(report.map, report);
    this.#count(
      [...sizes.values()].filter(({ bytes }) => bytes > 0),
      logged,
    );
    if (cut.length > 0) await memory.measure();
  }

  /** Whether the logs fit even if all that has been logged since the tally is still there, on any one node. */
  #surelyFits(logged: number): boolean {
    const tally = this.#tally;
    // Slots move between nodes, so a tally grows old although nothing is written.
    if (!tally || logged < tally.logged || performance.now() - tally.at > REVISIT_MS) return false;
    const grown = logged - tally.logged;
    const { maxBytes } = this.#limits;
    const fitsOn = (node: NodeMemory): boolean =>
      fits((tally.byNode.get(node) ?? Infinity) + grown, node.logBudget(maxBytes));
    return fits(tally.cost + grown, maxBytes) && this.#parts.memory.nodes.every(fitsOn);
  }

  #count(logs: readonly LogSize[], logged: number): void {
    const byNode = new Map<NodeMemory, number>();
    for (const [node, own] of this.#byNode(logs)) {
      node.logBytes = costOf(own);
      byNode.set(node, node.logBytes);
    }
    this.#tally = { logged, at: performance.now(), cost: costOf(logs), byNode };
  }

  #byNode(logs: readonly LogSize[]): Map<NodeMemory, LogSize[]> {
    const { memory } = this.#parts;
    const byNode = new Map(memory.nodes.map((node): [NodeMemory, LogSize[]] => [node, []]));
    for (const log of logs) byNode.get(memory.at(log.slot) as NodeMemory)?.push(log);
    return byNode;
  }

  /** Goes on while the registry's node is down. Each log is then held to the budget by itself. */
  async #trim(
    maps: readonly string[],
    now: number,
    failures: unknown[],
    limitsOf: (map: string) => Limits,
  ): Promise<Report[]> {
    const { router, registry, placements, memory } = this.#parts;
    const trimOne = async (map: string): Promise<Report> => {
      const plan = { ...this.#planFor(map, await placements.of(map), now), ...limitsOf(map) };
      const node = this.#lacksRegistry ? memory.at(plan.keyspace.slot) : undefined;
      const most = node?.logBudget(plan.graceBytes) ?? plan.graceBytes;
      return visit(router, { ...plan, maxBytes: Math.min(plan.maxBytes, most), graceBytes: most });
    };
    const reports: Report[] = [];
    for (let start = 0; start < maps.length; start += NAMES_A_CALL) {
      const some = await this.#visit(maps.slice(start, start + NAMES_A_CALL), failures, trimOne);
      reports.push(...some);
      this.#lacksRegistry = await registry.report(some).then(
        () => false,
        (error) => failures.push(error) > 0,
      );
      if (this.#lacksRegistry) for (const { map } of some) this.#written.add(map);
    }
    return reports;
  }

  async #retire(map: string, now: number): Promise<Report> {
    const { router, placements } = this.#parts;
    const keyspace = await placements.stored(map);
    const plan = { ...this.#planFor(map, keyspace, now), mayRetire: true };
    const report = await visit(router, plan);
    if (report.state !== 'forgotten') return report;
    placements.forget(map);
    return keyspace.group === undefined
      ? report
      : placements.vacate(map, () => visit(router, plan));
  }

  #planFor(map: string, keyspace: Visit['keyspace'], now: number): Visit {
    const { retention, placements, isFollowed } = this.#parts;
    const { logMs, receiptMs } = retention;
    // Receipts stay where the map was, so a map that would start again elsewhere must outlive them.
    const wouldMove = placements.choose(map).base !== keyspace.base;
    const idleMs = wouldMove ? Math.max(logMs, receiptMs) : logMs;
    const isFollowedHere = isFollowed(map);
    return {
      ...this.#limits,
      map,
      keyspace,
      now,
      logMs,
      idleMs,
      mayRetire: false,
      isFollowed: isFollowedHere,
    };
  }

  /** Leaves out the maps whose visit failed. */
  async #visit(
    maps: readonly string[],
    failures: unknown[],
    visitOne: (map: string) => Promise<Report>,
  ): Promise<Report[]> {
    const reports: Report[] = [];
    const attempt = async (map: string): Promise<void> => {
      try {
        reports.push(await visitOne(map));
      } catch (error) {
        if (isRefusal(error, 'RELOCATED')) this.#parts.placements.forget(map);
        else failures.push(error);
        // A damaged map stays so. It is reported when it is due, not at each sweep.
        if (!isDamageRefusal(error)) this.#written.add(map);
      }
    };
    await Promise.all(maps.map(attempt));
    return reports;
  }
}
