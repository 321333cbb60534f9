/** One record of a file that is being imported, and the line where it starts. */
export interface SourceRecord {
  line: number;
  fields: Record<string, unknown>;
}

export interface RecordSource {
  /** The field that holds the keys. */
  key: string;
  /** Reads the records from the start each time that it is called, a batch at a time. */
  read(): AsyncIterable<SourceRecord[]>;
}

/** An unclosed quote or bracket would otherwise take the rest of the file into memory. */
export const MAX_RECORD_LENGTH = 64 * 2 ** 20;
