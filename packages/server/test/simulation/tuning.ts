/** Small enough that a short history fills files, checkpoints in steps, splits pages and reclaims room. */
export const SMALL_TUNING = {
  firstLogFileBytes: 2048,
  logFileBytes: 8192,
  checkpointBytes: 4000,
  largeCommitBytes: 1500,
  leafBytes: 128,
  pageFileBytes: 600,
  deltaRows: 1,
  snapshotBytes: 20_000,
  ballastBytes: 8000,
};
