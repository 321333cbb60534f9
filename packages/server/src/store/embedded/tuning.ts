const KiB = 1024;
const MiB = 1024 * KiB;

/** Sizes at which the embedded store changes its ways. Tests shrink them to reach every path. */
export interface Tuning {
  readonly firstLogFileBytes: number;
  readonly logFileBytes: number;
  /**
   * A checkpoint begins when this much was logged since the last. It bounds the memtables and the
   * time of a recovery; the larger it is, the more writes share the rewriting of a page.
   */
  readonly checkpointBytes: number;
  /** A commit that weighs more is applied in slices. */
  readonly largeCommitBytes: number;
  /** Of entries. A read fetches a whole leaf, and a checkpoint rewrites it for one changed row. */
  readonly leafBytes: number;
  /** Of a page file in a small store. So much garbage is also tolerated beyond half of the live pages. */
  readonly pageFileBytes: number;
  /** A checkpoint with fewer index rows counts as having this many, so a small index stays one tree. */
  readonly deltaRows: number;
  /** Of the file that is given up when something else has filled the disk, in a small store. */
  readonly ballastBytes: number;
  /** What paused snapshots may keep of memtables that are checkpointed. */
  readonly snapshotBytes: number;
}

export const TUNING: Tuning = {
  firstLogFileBytes: 256 * KiB,
  logFileBytes: 8 * MiB,
  checkpointBytes: 32 * MiB,
  largeCommitBytes: 2 * MiB,
  leafBytes: 4 * KiB,
  pageFileBytes: 8 * MiB,
  deltaRows: 2048,
  ballastBytes: 256 * KiB,
  snapshotBytes: 512 * MiB,
};

export function tuningFor(memoryBytes: number): Tuning {
  const checkpointBytes = Math.min(TUNING.checkpointBytes, memoryBytes / 32);
  return { ...TUNING, checkpointBytes, snapshotBytes: memoryBytes / 8 };
}
