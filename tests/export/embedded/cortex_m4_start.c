/* Starts QEMU's MPS2 AN386 board, runs the test vectors and exits through semihosting with their verdict. */
#include <stdint.h>

int ddneural_self_test(void);
void start(void);

static void finish(uint32_t status)
{
    const uint32_t report[2] = {0x20026u /* the application has exited */, status};
    register uint32_t request __asm__("r0") = 0x20u; /* SYS_EXIT_EXTENDED */
    register const uint32_t *argument __asm__("r1") = report;

    __asm__ volatile("bkpt 0xAB" : : "r"(request), "r"(argument) : "memory");
}

static void fault(void)
{
    finish(255u);
}

void start(void)
{
    *(volatile uint32_t *)0xE000ED88u |= 0xFu << 20; /* switch the FPU on */
    __asm__ volatile("dsb\n\tisb");
    __asm__ volatile("vmsr fpscr, %0" : : "r"(FPSCR));
    finish((uint32_t)ddneural_self_test());
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*handlers[3])(void);
} vectors = {0x20010000u, {start, fault, fault}};
