/** Options for `createServer` that nothing has checked yet. */
export type Settings = Record<string, unknown>;

export function isRecord(value: unknown): value is Settings {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
