/* Start-up for ARM's MPS2 AN500 board, a Cortex-M7. It runs main, and then sends the bytes of
   flash, of static RAM and of stack that the program has used. */
#include <stdint.h>
#include <string.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)
#define RESET_CONTROL REGISTER(0xE000ED0C)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define UNTOUCHED 0xA5

extern char data_in_flash[], data_start[], data_end[], bss_end[], stack_top[];
int main(void);

void send(double number)
{
    for (size_t i = 0; i < sizeof number; i++) {
        while (UART_STATE & 1) {
        }
        UART_DATA = ((const unsigned char *)&number)[i];
    }
}

/* The emulator is told to stop at a reset. */
static void stop(void)
{
    for (;;) {
        RESET_CONTROL = 0x05FA0004;
    }
}

static __attribute__((noinline)) void run(void)
{
    volatile char *unused = bss_end;
    while (unused < (char *)__builtin_frame_address(0) - 64) {
        *unused++ = UNTOUCHED;
    }
    const int status = main();
    for (unused = bss_end; *unused == UNTOUCHED; unused++) {
    }
    send(status);
    send((uintptr_t)data_in_flash + (data_end - data_start));
    send(bss_end - data_start);
    send(stack_top - unused);
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_in_flash, data_end - data_start);
    memset(data_end, 0, bss_end - data_end);
    UART_DIVIDER = 16;
    UART_CONTROL = 1;
    run();
    stop();
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, stop, stop}};
