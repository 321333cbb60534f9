export const LIMIT: number = Number('3');
export const PADDING: RegExp = /^_+/;

export function norm(text: string): string {
  return text.replace(PADDING, '').toUpperCase();
}

export function twice(n: number): number {
  return n * 2;
}

export default function shout(text: string): string {
  return `${text}!`;
}
