// The entry point of the thread that validates long sources. It parses them, and runs none.

import { parentPort } from 'node:worker_threads';
import { type ErrorCode, SojournError } from '@sojourn/serializer';
import type { CodeText } from '../model/visitor.js';
import { type Analysis, analyze } from './analysis.js';

export type AnalysisReply =
  { readonly analysis: Analysis } | { readonly code: ErrorCode; readonly message: string };

function reply(text: CodeText): AnalysisReply {
  try {
    return { analysis: analyze(text) };
  } catch (error) {
    if (!(error instanceof SojournError)) throw error;
    return { code: error.code, message: error.message };
  }
}

parentPort?.on('message', (text: CodeText) => parentPort?.postMessage(reply(text)));
