const MAX_PRECISION = 100;

export const ROUNDED = 'has more digits than a number holds';

function significantDigits(decimal: string): string {
  const digits = decimal.replace(/e.*|\D/gi, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return digits.slice(0, end).replace(/^0+/, '');
}

/**
 * Whether `number` keeps every digit of `text`, from which it was read. That holds for
 * 0.10000000000000001 too, which is how C and some databases print 0.1.
 */
export function isExact(text: string, number: number): boolean {
  if (text.length <= 15 && !/e/i.test(text)) return true;
  const digits = significantDigits(text);
  if (digits === significantDigits(String(number))) return true;
  if (digits === '' || digits.length > MAX_PRECISION) return false;
  return digits === significantDigits(number.toPrecision(digits.length));
}
