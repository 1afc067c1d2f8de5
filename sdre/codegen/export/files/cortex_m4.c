/* Start-up code for the self-test on QEMU's Cortex-M4 board, mps2-an386. The controller itself
   needs none of this. The C library prints and exits by semihosting. */
#include <stdint.h>
#include <stdlib.h>

#define TOP_OF_RAM 0x20400000u
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)

extern void _start(void);

static void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* Switch the floating-point unit on. */
    __asm__ volatile("dsb\n\tisb");
    _start();
}

static void fault(void) { _Exit(3); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*handlers[3])(void);
} vectors = {TOP_OF_RAM, {reset, fault, fault}};
